import io
import zipfile

import openpyxl
import pytest

from settlement.imports.readers import FileRefused, ReadOptions, read_file


class Files:
    """Writes content to a file whose name says nothing, and reads it."""

    def __init__(self, path):
        self.path = path

    def documents(self, content, **options):
        self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        documents = []
        for document in read_file(self.path, name="upload", options=ReadOptions(**options)):
            document.rows = list(document.rows)
            documents.append(document)
        return documents

    def document(self, content, **options):
        (document,) = self.documents(content, **options)
        return document

    def rows(self, content, **options):
        return self.document(content, **options).rows

    def refusal(self, content, **options):
        with pytest.raises(FileRefused) as caught:
            self.documents(content, **options)
        return caught.value

    @staticmethod
    def zip(members):
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return packed.getvalue()

    @staticmethod
    def workbook(hidden=(), **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for title, rows in sheets.items():
            sheet = workbook.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
        saved = io.BytesIO()
        workbook.save(saved)
        return saved.getvalue()


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    return Files(tmp_path_factory.mktemp("readers") / "file")
