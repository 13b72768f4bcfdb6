"""The limits that a Linux container or a systemd unit sets on this process (cgroups v1 and v2)."""

import math
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def memory_limit() -> float:
    """In bytes; infinite if there is none."""
    names = ("memory.max", "memory.limit_in_bytes")
    limits = [n for folder in _folders("memory") for name in names for n in _numbers(folder / name)]
    return min(limits, default=math.inf)


def cpu_limit() -> float:
    """In cores, perhaps a fraction of one; infinite if there is none."""
    limit = math.inf
    for folder in _folders("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        quota_and_period = [number for name in names for number in _numbers(folder / name)]
        if len(quota_and_period) == 2:
            limit = min(limit, quota_and_period[0] / quota_and_period[1])
    return limit


def _folders(controller: str) -> Iterator[Path]:
    """The process's groups and all above them, which bind it too. A container sees only the top."""
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top, group = ROOT / controller if controllers else ROOT, Path(path.lstrip("/"))
            yield from (top / folder for folder in (group, *group.parents))


def _numbers(file: Path) -> list[int]:
    """Without "max" and -1, which stand for no limit."""
    return [int(word) for word in _text(file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:  # not Linux, or the other version
        return ""
