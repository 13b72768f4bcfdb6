"""Show what the cache holds, or prune it by size or age."""

import argparse
import time

from tdg.errors import InputError, count
from tdg.store.amounts import BYTES, SECONDS, amount, spelled
from tdg_flows.console.terminal import say, say_table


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
        max_bytes = amount(arguments.max_size, BYTES)
        removed, freed = prune(cache, max_bytes, amount(arguments.max_age, SECONDS))
        say(f"Removed {count(removed, 'result')}, {spelled(freed, BYTES)}.")
    items = contents(cache)
    say(f"{cache.uri}: {count(len(items), 'result')}, {spelled(total_size(items), BYTES)}")
    rows = []
    for stage in dict.fromkeys(item.stage for item in items):
        own = [item for item in items if item.stage == stage]
        idle = spelled(max(time.time() - own[-1].used, 0), SECONDS)
        rows.append((stage, len(own), spelled(total_size(own), BYTES), f"{idle} ago"))
    if rows:
        say_table(("stage", "results", "size", "last used"), rows)
