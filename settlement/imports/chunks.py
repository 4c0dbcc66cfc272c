"""An upload's file, kept in PostgreSQL piece by piece so that it is never in memory whole."""

import hashlib
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from settlement.imports.models import Upload, UploadChunk

CHUNK_BYTES = 4 << 20


def digest_and_size(file: IO[bytes]) -> tuple[str, int]:
    digest = hashlib.sha256()
    for piece in _pieces(file):
        digest.update(piece)
    return digest.hexdigest(), file.tell()


def keep_file(upload: Upload, file: IO[bytes]) -> None:
    for piece in _pieces(file):
        UploadChunk.objects.create(upload=upload, data=zlib.compress(piece, 1))


def file_pieces(upload: Upload) -> Iterator[bytes]:
    for chunk_id in upload.chunks.order_by("id").values_list("id", flat=True):
        for data in upload.chunks.filter(pk=chunk_id).values_list("data", flat=True):
            yield zlib.decompress(data)


@contextmanager
def on_disk(upload: Upload) -> Iterator[Path]:
    """A temporary copy of the upload's file.

    The readers pass over a file more than once, and they cannot read it from the database, because
    the connection is busy taking their rows.
    """
    with TemporaryDirectory(prefix="primerecon-") as folder:
        path = Path(folder, "upload")
        with path.open("wb") as file:
            file.writelines(file_pieces(upload))
        yield path


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    return iter(partial(file.read, CHUNK_BYTES), b"")
