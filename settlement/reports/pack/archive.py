"""Opening a pack that may be damaged or hostile, and holding it to its manifest.

Nothing is extracted.
"""

import hashlib
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

import msgspec

from settlement.reports.pack import layout

T = TypeVar("T")
MB = 2**20
MAX_HELD_BYTES = 256 * MB  # of a reply or a document, each of which is read whole
MAX_LINE_BYTES = 16 * MB
MAX_RATIO = 100  # honest packs shrink about tenfold
ANY_RATIO_BELOW_BYTES = 32 * MB
_DAMAGE = (
    BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    NotImplementedError,
    ValueError,
    OverflowError,
)


class UnreadablePack(Exception):
    """It is not a pack, or not one that can safely be read."""


class CheckFailed(Exception):
    """It is a pack, and it contradicts itself or the hash that it should have."""


def require(holds: object, problem: str) -> None:
    if not holds:
        raise CheckFailed(problem)


@contextmanager
def open_pack(file: IO[bytes] | Path) -> Iterator["Pack"]:
    with _readable():
        size = file.stat().st_size if isinstance(file, Path) else file.seek(0, 2)
        archive = ZipFile(file)
    with archive:
        _refuse_hazards(archive, size)
        yield Pack(archive)


class Pack:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        body = self.read(layout.MANIFEST)
        self.sha256 = hashlib.sha256(body).hexdigest()
        _refuse_other_formats(body)
        self.members = _decode(body, layout.Manifest, layout.MANIFEST).members

    def check_manifest(self) -> None:
        held = Counter(info.orig_filename for info in self._archive.infolist())
        for name, times in held.items():
            require(times == 1, f"{name} is in the pack {times} times.")
            require(
                (name in self.members) != (name == layout.MANIFEST),
                f"{name} is not in the manifest.",
            )
        for name, member in self.members.items():
            require(name in held, f"{name} is in the manifest, but not in the pack.")
            with _readable(), self._archive.open(name) as file:
                digest, size = hashlib.sha256(), 0
                for chunk in iter(partial(file.read, MB), b""):
                    digest.update(chunk)
                    size += len(chunk)
            require(
                layout.Member(digest.hexdigest(), size) == member,
                f"{name} does not match the manifest.",
            )

    def read(self, name: str) -> bytes:
        size = self._archive.getinfo(name).file_size
        if size > MAX_HELD_BYTES:
            raise UnreadablePack(f"{name} is larger than {MAX_HELD_BYTES // MB} MB.")
        with _readable(), self._archive.open(name) as file:
            return file.read(size + 1)  # bounded, since the stated size may be a lie

    def document(self, name: str, shape: type[T]) -> T:
        return _decode(self.read(name), shape, name)

    def lines(self, name: str, shape: type[T]) -> Iterator[T]:
        with _readable(), self._archive.open(name) as file:
            for number, line in enumerate(
                iter(partial(file.readline, MAX_LINE_BYTES), b""),
                start=1,
            ):
                require(line.endswith(b"\n"), f"{name}, line {number}, is cut short or too long.")
                yield _decode(line, shape, f"{name}, line {number},")


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise UnreadablePack(f"It cannot be read as a ZIP file: {error}") from None


def _refuse_hazards(archive: ZipFile, size: int) -> None:
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if unpacked > max(size * MAX_RATIO, ANY_RATIO_BELOW_BYTES):
        raise UnreadablePack(
            f"Its {size:,} bytes would unpack to {unpacked:,}, which no real pack does.",
        )
    if any(
        member.flag_bits & 1 or member.compress_type not in (ZIP_STORED, ZIP_DEFLATED)
        for member in members
    ):
        raise UnreadablePack("It is encrypted, or compressed in a way that packs are not.")
    if layout.MANIFEST not in archive.namelist():
        raise UnreadablePack(f"It has no {layout.MANIFEST}, so it is not an evidence pack.")


def _refuse_other_formats(manifest: bytes) -> None:
    try:
        head = msgspec.json.decode(manifest, type=dict[str, Any])
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise UnreadablePack(f"{layout.MANIFEST} cannot be read: {error}") from None
    if head.get("format") != layout.FORMAT:
        raise UnreadablePack(f"{layout.MANIFEST} is not that of an evidence pack.")
    if head.get("version") != layout.VERSION:
        raise UnreadablePack(
            f"Its format is version {head.get('version')}; this program reads {layout.VERSION}.",
        )


def _decode(body: bytes, shape: type[T], where: str) -> T:
    try:
        return msgspec.json.decode(body, type=shape)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise CheckFailed(f"{where} is not in the pack's format: {error}") from None
