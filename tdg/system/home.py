"""The folder for the cache and the local server's state."""

import os
from pathlib import Path

import platformdirs


def home() -> Path:
    """`TDG_HOME`, or the platform's folder for a user's application data."""
    chosen = os.environ.get("TDG_HOME") or platformdirs.user_data_dir("tdg", appauthor=False)
    return Path(chosen).expanduser().resolve()
