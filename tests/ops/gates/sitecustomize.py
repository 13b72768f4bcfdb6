"""Lets a test hold a real tdg process at a chosen instant, to kill it or to change its world.

While the file $TDG_TEST_GATES/<name> exists, the first thread to reach that point writes its
process id to <name>.held and waits until the test removes that. The points are the renames that
make work visible: a stage's name for its cache entry, "object" for a cache file, "folder" for the
run folder.
"""

import json
import os
import sys
import time
from pathlib import Path


def _point(source, target):
    if target.parent.name == "entries":
        return json.loads(source.read_text())["entry"]["stage"]
    if target.parent.name == "objects":
        return "object"
    return "folder" if source.name.startswith(".tdg-") else None


def _hold(event, arguments):
    if event != "os.rename" or not (point := _point(*map(Path, map(os.fsdecode, arguments[:2])))):
        return
    gate = Path(os.environ["TDG_TEST_GATES"], point)
    held = gate.with_suffix(".held")
    try:
        gate.rename(held)
    except FileNotFoundError:
        return
    held.write_text(str(os.getpid()))
    while held.exists():
        time.sleep(0.02)


sys.addaudithook(_hold)
