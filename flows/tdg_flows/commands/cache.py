"""Show what the cache holds, or prune it by size or age."""

import argparse
import math
import re
import time

from tdg.errors import InputError, count
from tdg_flows.terminal import say, say_table

_BYTES = {"B": 1, "KB": 10**3, "MB": 10**6, "GB": 10**9, "TB": 10**12}
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", nargs="?", choices=("show", "prune"), default="show")
    text = "remove the least recently used results down to this size, such as 5GB"
    parser.add_argument("--max-size", metavar="SIZE", help=text)
    parser.add_argument("--max-age", metavar="AGE", help="remove results unused for, say, 30d")
    parser.add_argument("--cache", metavar="DIR", help="the cache (default: cache in TDG_HOME)")


def main(arguments: argparse.Namespace) -> None:
    from tdg.store.cache import Cache
    from tdg.store.pruning import contents, prune, total_size

    cache = Cache.at(arguments.cache)
    if (arguments.action == "prune") != bool(arguments.max_size or arguments.max_age):
        raise InputError("To prune, use `tdg cache prune` with --max-size, --max-age or both.")
    if arguments.action == "prune":
        max_bytes = _amount(arguments.max_size, _BYTES)
        removed, freed = prune(cache, max_bytes, _amount(arguments.max_age, _SECONDS))
        say(f"Removed {count(removed, 'result')}, {_spelled(freed, _BYTES)}.")
    items = contents(cache)
    say(f"{cache.uri}: {count(len(items), 'result')}, {_spelled(total_size(items), _BYTES)}")
    rows = []
    for stage in dict.fromkeys(item.stage for item in items):
        own = [item for item in items if item.stage == stage]
        idle = _spelled(max(time.time() - own[-1].used, 0), _SECONDS)
        rows.append((stage, len(own), _spelled(total_size(own), _BYTES), f"{idle} ago"))
    if rows:
        say_table(("stage", "results", "size", "last used"), rows)


def _amount(text: str | None, units: dict[str, int]) -> float:
    """'5GB' or '30d' in the smallest unit. Only zero needs no unit."""
    if text is None or text == "0":
        return math.inf if text is None else 0
    for unit, factor in units.items():
        if match := re.fullmatch(rf"(\d+(?:\.\d+)?) ?{unit}", text, re.IGNORECASE):
            return float(match[1]) * factor
    raise InputError(f"Cannot read {text!r}. Give a number and one of {', '.join(units)}.")


def _spelled(amount: float, units: dict[str, int]) -> str:
    unit = [name for name, factor in units.items() if factor <= max(amount, 1)][-1]
    return f"{amount / units[unit]:.3g} {unit}"
