"""Uploaded files."""

from rest_framework import serializers

from settlement.imports.models import Upload
from settlement.lists.filters import Filters
from settlement.lists.listing import Listing


class ImportFilters(Filters):
    state = serializers.ChoiceField(Upload.State.choices)
    sha256 = serializers.CharField()


IMPORTS = Listing(rows=lambda reader: reader.account.uploads.all(), filters=ImportFilters)
