"""Stage results by content, shared safely between processes without locks.

    objects/<digest>.parquet   values, named by the hash of their bytes
    entries/<key>.json         which objects a stage produced; written last
    scratch/<id>/              converted input, while `ingest` runs

Every file appears whole or not at all, and two writers of one key write equal values. A hit
checks each object against its name, so a deleted or damaged file is a miss.
"""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

from tdg.errors import Note
from tdg.store.runs import versions
from tdg.system import codec, files
from tdg.system.codec import Blob
from tdg.system.home import home


@dataclass(frozen=True)
class Entry:
    """A stage's stored `value`, the `shards` of rows that it refers to, and its notes."""

    stage: str
    value: Blob
    shards: tuple[Blob, ...]
    notes: tuple[Note, ...]

    @property
    def blobs(self) -> tuple[Blob, ...]:
        return (self.value, *self.shards)


@dataclass(frozen=True)
class Cache:
    """A cache folder, on a local disk or on shared storage."""

    uri: str

    @classmethod
    def at(cls, uri: str | None) -> "Cache":
        return cls(files.absolute(uri or home() / "cache"))

    @property
    def objects(self) -> str:
        return files.join(self.uri, "objects")

    def get(self, key: str) -> Entry | None:
        """The entry for `key`, if all that it names is intact."""
        entry = self.entry(key)
        if entry is None or not all(map(self._intact, entry.blobs)):
            return None
        with suppress(OSError):  # pruning goes by last use; a read-only cache still serves hits
            self._touch(key, entry)
        return entry

    def put(self, key: str, stage: str, value: object) -> Entry:
        shards = tuple(codec.blobs_within(value))
        entry = Entry(stage, codec.put(self.objects, value), shards, getattr(value, "notes", ()))
        self._write(key, entry)
        return entry

    def entry(self, key: str) -> Entry | None:
        """What is recorded for `key`, without looking at the objects."""
        try:
            record = json.loads(files.read_bytes(self._path(key)).to_pybytes())
            fields = record["entry"]
            if record["checksum"] != _checksum([key, fields]):
                return None
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None
        shards = tuple(Blob(**shard) for shard in fields["shards"])
        notes = tuple(Note(**note) for note in fields["notes"])
        return Entry(fields["stage"], Blob(**fields["value"]), shards, notes)

    @contextmanager
    def scratch(self) -> Iterator[str]:
        """A folder that every worker can reach, removed afterwards."""
        folder = files.join(self.uri, "scratch", uuid.uuid4().hex)
        try:
            with files.writing(folder):
                yield folder
        finally:
            filesystem, path = files.locate(folder)
            with suppress(OSError):
                filesystem.delete_dir(path)

    def _path(self, key: str) -> str:
        return files.join(self.uri, "entries", f"{key}.json")

    def _write(self, key: str, entry: Entry) -> None:
        fields = asdict(entry)
        record = {"entry": fields, "checksum": _checksum([key, fields])}
        files.write_bytes(self._path(key), json.dumps(record).encode())

    def _touch(self, key: str, entry: Entry) -> None:
        """Only an object store needs the entry written again, which on a disk waits for a sync."""
        if files.is_remote(self.uri):
            self._write(key, entry)
        else:
            os.utime(files.locate(self._path(key))[1])

    def _intact(self, blob: Blob) -> bool:
        if not blob.uri.startswith(self.objects + "/"):  # the cache was copied from elsewhere
            return False
        try:
            return files.file_digest(blob.uri) == blob.digest
        except FileNotFoundError:
            return False


def key_for(stage: str, *parts: object) -> str:
    """The key of `stage` applied to `parts`, under this code and these package versions."""
    return _checksum([stage, parts, code_digest(Path(__file__).parents[1]), versions()])


@cache
def code_digest(package: Path) -> str:
    """A hash of a package's source files and templates."""
    sources = {
        path.relative_to(package).as_posix(): files.digest(path.read_bytes())
        for path in package.rglob("*.*")
        if path.is_file() and path.suffix != ".pyc" and "__pycache__" not in path.parts
    }
    return _checksum(sources)


def _checksum(value: object) -> str:
    return files.digest(json.dumps(value, sort_keys=True, default=repr).encode())
