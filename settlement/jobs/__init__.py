"""Work owed, as rows with due times. Celery only hurries it."""
