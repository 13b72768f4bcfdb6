"""Writing a folder so that it appears whole or not at all."""

import os
import platform
import re
import shutil
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pyarrow import fs

from tdg.system import files

UNFINISHED = ".unfinished"  # marks a folder that is filled in place, until its last file is there
_ABANDONED_SECONDS = 3600
# What Finder, Explorer and Dolphin leave in any folder that they show.
_LITTER = re.compile(r"\.DS_Store|\._.+|Thumbs\.db|desktop\.ini|\.directory", re.IGNORECASE)


def info(uri: str) -> fs.FileInfo:
    filesystem, path = files.locate(uri)
    return filesystem.get_file_info(path)


def children(uri: str, *, recursive: bool = False) -> list[fs.FileInfo]:
    """The `FileInfo` of everything in a folder; nothing if there is no such folder."""
    if info(uri).type != fs.FileType.Directory:
        return []
    filesystem, path = files.locate(uri)
    selector = fs.FileSelector(path, allow_not_found=True, recursive=recursive)
    return list(filesystem.get_file_info(selector))


def names(uri: str) -> set[str]:
    """What a folder holds, but for the litter of file managers."""
    return {child.base_name for child in children(uri) if not _is_litter(child)}


def _is_litter(child: fs.FileInfo) -> bool:
    return bool(child.is_file and _LITTER.fullmatch(child.base_name))


def delete_file(uri: str) -> None:
    filesystem, path = files.locate(uri)
    with suppress(FileNotFoundError):
        filesystem.delete_file(path)


def delete_folder(uri: str) -> None:
    filesystem, path = files.locate(uri)
    with suppress(FileNotFoundError):
        filesystem.delete_dir(path)


def write_folder(uri: str, contents: Mapping[str, files.Bytes], *, replace: bool) -> None:
    """Write `contents` as the folder `uri`. Readers must rely on the last file being there.

    Raises `FileExistsError` if another writer took the name first.
    """
    if files.is_remote(uri) or os.path.ismount(uri) or Path(uri) == Path.cwd():
        _fill(uri, contents)
    else:
        with files.writing(uri):
            _swap_in(Path(uri), contents, replace)


def _fill(uri: str, contents: Mapping[str, files.Bytes]) -> None:
    """For folders that cannot be renamed into place."""
    stale = names(uri) - {UNFINISHED, *contents}
    files.write_bytes(files.join(uri, UNFINISHED), b"")
    for name in (list(contents)[-1], *stale):
        delete_file(files.join(uri, name))
    for name, data in contents.items():
        files.write_bytes(files.join(uri, name), data)
    delete_file(files.join(uri, UNFINISHED))


def _swap_in(target: Path, contents: Mapping[str, files.Bytes], replace: bool) -> None:
    partial = partial_in(target.parent)
    replaced = partial.with_suffix(".replaced")
    try:
        partial.mkdir(parents=True)
        for name, data in contents.items():
            with (partial / name).open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        if replace and target.exists():
            target.rename(replaced)
        with suppress(OSError):
            for litter in filter(_is_litter, children(str(target))):
                delete_file(litter.path)
            target.rmdir()  # Windows does not rename onto an empty folder
        try:
            partial.rename(target)
        except OSError as error:
            raise (FileExistsError(str(target)) if target.exists() else error) from None
    finally:
        if replaced.exists() and not target.exists():
            replaced.rename(target)
        shutil.rmtree(partial, ignore_errors=True)
        shutil.rmtree(replaced, ignore_errors=True)


def partial_in(folder: Path) -> Path:
    """A name for a file or folder while this process writes it. It also sweeps `folder`."""
    sweep(folder.as_posix())
    return folder / f".tdg-{_machine()}-{os.getpid()}-{uuid.uuid4().hex}.partial"


def sweep(uri: str) -> None:
    """Remove what killed writers left in a folder: at once, or after an hour if from elsewhere."""
    leftovers = () if files.is_remote(uri) else Path(uri).glob(".tdg-*.partial")
    with suppress(OSError):
        for leftover in leftovers:
            with suppress(OSError):
                if _is_abandoned(leftover):
                    shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()


def _is_abandoned(partial: Path) -> bool:
    import psutil

    if writer := re.match(rf"\.tdg-{_machine()}-(\d+)-", partial.name):
        try:
            if psutil.Process(int(writer[1])).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.Error as error:
            return isinstance(error, psutil.NoSuchProcess)
    return time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS


def _machine() -> str:
    """A short name for the processes whose ids this one can see. A container has its own."""
    namespace = os.path.realpath("/proc/self/ns/pid").rpartition("/")[2]
    return files.digest(f"{platform.node()} {namespace}".encode())[:8]
