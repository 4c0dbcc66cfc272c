import csv
import hashlib
import io
import json
from pathlib import Path
from zipfile import ZipFile

from settlement.reports import downloads
from settlement.reports.pack.verifier import verify

FIXTURE = Path(__file__).with_name("pack-v1.zip")


def settle(world, **options):
    """Batch the trades so far and pay the USD leg."""
    batch = world.open_batch()
    world.pay(batch, "USD", **options)
    world.clock.shift(10)
    world.run("batches.follow")
    world.catch_up(600)
    batch.refresh_from_db()
    return batch


def content(download):
    with download.file as file:
        return file.read()


def rows(body):
    return list(csv.DictReader(io.StringIO(body.decode(), newline="")))


def verified(world, batch):
    return verify(io.BytesIO(content(downloads.evidence_pack(actor=world.operator, batch=batch))))


def members(file=FIXTURE):
    with ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(files):
    buffer = io.BytesIO()
    with ZipFile(buffer, "w") as archive:
        for name, body in files.items():
            archive.writestr(name, body)
    return buffer


def with_manifest_fixed(files):
    listed = {name: {"sha256": _sha256(body), "bytes": len(body)} for name, body in files.items()}
    del listed["manifest.json"]
    return files | {
        "manifest.json": json.dumps(
            json.loads(files["manifest.json"]) | {"members": listed},
        ).encode(),
    }


def with_every_hash_fixed(files):
    """What is left to catch a change is Kraken's replies and arithmetic."""
    batch = json.loads(files["batch.json"])
    batch["records"] = {name: _sha256(files[name]) for name in batch["records"]}
    return with_manifest_fixed(files | {"batch.json": json.dumps(batch).encode()})


def _sha256(body):
    return hashlib.sha256(body).hexdigest()
