"""What a cache holds, and removing what was used least recently."""

import math
import posixpath
import re
import time
from collections import Counter
from dataclasses import dataclass

from tdg.store.cache import Cache
from tdg.system import files, folders

UNFINISHED = "(unfinished)"
# Only files named as the cache names them, so that pruning a mistyped folder deletes nothing.
_OURS = re.compile(
    r"entries/[0-9a-f]{32}\.json|objects/[0-9a-f]{32}\.parquet|scratch/[0-9a-f]{32}/.+"
    r"|(entries|objects)/\.[0-9a-f]{32}\.partial"
)


@dataclass(frozen=True)
class Item:
    """One stage result, or one file of a killed or running stage. `sizes` is by relative path."""

    stage: str
    used: float
    sizes: dict[str, int]


def contents(cache: Cache) -> list[Item]:
    """Everything in the cache, least recently used first."""
    root = files.locate(cache.uri)[1]
    found = {
        name: info
        for folder in ("entries", "objects", "scratch")
        for info in folders.children(files.join(cache.uri, folder), recursive=True)
        if info.is_file and _OURS.fullmatch(name := posixpath.relpath(info.path, root))
    }
    items = []
    for name, info in found.items():
        if name.startswith("entries/") and (entry := cache.entry(info.base_name.split(".")[0])):
            paths = [name, *(f"objects/{blob.digest}.parquet" for blob in entry.blobs)]
            sizes = {path: found[path].size for path in paths if path in found}
            items.append(Item(entry.stage, info.mtime_ns / 1e9, sizes))
    for name in found.keys() - {path for item in items for path in item.sizes}:
        items.append(Item(UNFINISHED, found[name].mtime_ns / 1e9, {name: found[name].size}))
    return sorted(items, key=lambda item: item.used)


def total_size(items: list[Item]) -> int:
    """Bytes on disk: an object that several results share counts once."""
    return sum({path: size for item in items for path, size in item.sizes.items()}.values())


def prune(
    cache: Cache, max_bytes: float, max_seconds: float, spare_seconds: float = -math.inf
) -> tuple[int, int]:
    """Remove items until both limits hold. Returns how many went, and their bytes.

    Items used in the last `spare_seconds` stay in any case.
    """
    items = contents(cache)
    users = Counter(path for item in items for path in item.sizes)
    size, removed, freed = total_size(items), 0, 0
    for item in items:
        idle = time.time() - item.used
        if idle < spare_seconds or (size - freed <= max_bytes and idle <= max_seconds):
            break
        removed += 1
        for path, file_size in item.sizes.items():  # the entry goes before its objects
            users[path] -= 1
            if not users[path]:
                folders.delete_file(files.join(cache.uri, path))
                freed += file_size
    return removed, freed
