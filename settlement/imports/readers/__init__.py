"""Files as people save them, read into plain records.

Nothing here touches Django or the database.
"""

from settlement.imports.readers.documents import BookRow, Document, Kind
from settlement.imports.readers.files import read_file
from settlement.imports.readers.options import BOOK_COLUMNS, IGNORE, ReadOptions
from settlement.imports.readers.problems import FileRefused, Problem

__all__ = [
    "BOOK_COLUMNS",
    "IGNORE",
    "BookRow",
    "Document",
    "FileRefused",
    "Kind",
    "Problem",
    "ReadOptions",
    "read_file",
]
