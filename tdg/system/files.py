"""Paths on a local disk or on shared storage, through pyarrow's file systems."""

import os
import posixpath
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import xxhash
from pyarrow import fs

from tdg.errors import NO_ROOM, InputError

Bytes = Any  # bytes, an Arrow buffer or an array of bytes: Python 3.11 has no type for them all
_REPLACE_DELAYS = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds; readers and virus scanners are brief


def is_remote(uri: str) -> bool:
    """Whether `uri` names shared storage such as `s3://`, where nothing can be renamed."""
    return "://" in uri and not uri.startswith("file://")


def anchor(uri: str | os.PathLike[str], base: str | os.PathLike[str] = ".") -> str:
    """`uri` as a remote URI or an absolute local path; a relative one starts at `base`.

    Links stay links, so that a scheduled run follows one that has been pointed at new data.
    """
    text = os.fspath(uri)
    if is_remote(text):
        return text.rstrip("/")
    text = os.path.expanduser(text.removeprefix("file://"))  # noqa: PTH111 (Path's can raise)
    path = Path(os.path.realpath(base), text)
    while ".." in path.parts:  # as the system reads it: up from where a link leads
        at = path.parts.index("..") + 1
        path = Path(os.path.realpath(Path(*path.parts[:at])), *path.parts[at:])
    return path.as_posix()


def absolute(uri: str | os.PathLike[str]) -> str:
    """`anchor`, with links followed."""
    text = anchor(uri)
    return text if is_remote(text) else Path(os.path.realpath(text)).as_posix()


def join(uri: str, *names: str) -> str:
    return posixpath.join(uri, *names)


def locate(uri: str) -> tuple[fs.FileSystem, str]:
    """The file system that holds `uri`, and the path within it."""
    if not is_remote(uri):
        return fs.LocalFileSystem(), absolute(uri)
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    scheme, _, path = uri.partition("://")
    bucket, _, key = path.partition("/")
    filesystem, root = _remote(scheme, bucket, endpoint)
    return filesystem, join(root, key).rstrip("/")


@cache
def _remote(scheme: str, bucket: str, endpoint: str | None) -> tuple[fs.FileSystem, str]:
    if scheme == "s3" and endpoint:
        # from_uri would ask Amazon for the bucket's region, which another store cannot answer.
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION", "us-east-1")
        return fs.S3FileSystem(endpoint_override=endpoint, region=region), bucket
    try:
        filesystem, root = fs.FileSystem.from_uri(f"{scheme}://{bucket}/")
    except pa.ArrowInvalid:
        raise InputError(f"Cannot open {scheme}://. Use a local path, s3:// or gs://.") from None
    return filesystem, root


def read_bytes(uri: str) -> pa.Buffer:
    """The whole file, as an Arrow buffer."""
    filesystem, path = locate(uri)
    with filesystem.open_input_file(path) as file:
        return file.read_buffer()


@contextmanager
def writing(uri: str) -> Iterator[None]:
    """Have an error of a full disk name `uri`, where it names no file or a temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM and (not error.filename or ".partial" in str(error.filename)):
            error.filename = uri
        raise


def create(uri: str) -> bool:
    """Make an empty file, and say whether this call did. Only on a disk is that atomic."""
    filesystem, path = locate(uri)
    if is_remote(uri):
        is_new = bool(filesystem.get_file_info(path).type == fs.FileType.NotFound)
        write_bytes(uri, b"")
        return is_new
    try:
        Path(path).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def write_bytes(uri: str, data: Bytes) -> None:
    """Write a file that appears whole or not at all: by rename on a disk, by upload elsewhere."""
    filesystem, path = locate(uri)
    if is_remote(uri):
        with filesystem.open_output_stream(path, compression=None) as file:
            file.write(data)
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with writing(uri):
            partial.write_bytes(data)
        _replace(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(partial: Path, target: Path) -> None:
    """Windows refuses to replace a file while another process has it open."""
    for delay in _REPLACE_DELAYS:
        with suppress(PermissionError):
            partial.replace(target)
            return
        with suppress(OSError):
            if file_digest(str(target)) == file_digest(str(partial)):
                return  # as with the cache's objects, which are named by their content
        time.sleep(delay)
    partial.replace(target)


def digest(data: Bytes) -> str:
    """A 128-bit content hash. It detects change and damage; it is no defence against forgery."""
    return xxhash.xxh3_128_hexdigest(data)


def file_digest(uri: str) -> str:
    """`digest` of a file's bytes, read in pieces."""
    filesystem, path = locate(uri)
    state = xxhash.xxh3_128()
    with filesystem.open_input_stream(path, compression=None) as file:
        while piece := file.read_buffer(1 << 20):
            state.update(piece)
    return state.hexdigest()
