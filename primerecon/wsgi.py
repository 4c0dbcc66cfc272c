import os

from django.core.wsgi import get_wsgi_application

import primerecon.celery  # noqa: F401  Tasks are published through the current app.

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "primerecon.settings")

application = get_wsgi_application()
