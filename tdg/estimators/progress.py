"""The progress of a fit in Python, as lines of text."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Concatenate

from tdg.settings import Settings
from tdg.stages.graph import Executor, P, T
from tdg.system import runtime

_QUIET_SECONDS = 2.0  # between two lines on one stage, so that a log stays short


@dataclass(frozen=True)
class Verbose(Executor):
    """Names each stage on standard error as it starts, and says how far a long one has come."""

    began: float = field(default_factory=time.monotonic)

    def __call__(
        self, stage: Callable[Concatenate[Settings, P], T], *inputs: P.args, **index: P.kwargs
    ) -> T:
        name = ", ".join([stage.__name__, *(f"{key} {value}" for key, value in index.items())])
        said = self.say(name)

        def progress(share: float) -> None:
            nonlocal said
            if share < 1 and time.monotonic() - said >= _QUIET_SECONDS:
                said = self.say(f"{name}: {share:.0%}")

        with runtime.using(progress=progress):
            return super().__call__(stage, *inputs, **index)

    def say(self, text: str) -> float:
        """Write one line, in one piece as folds may run side by side, and return the time."""
        now = time.monotonic()
        print(f"tdg {now - self.began:6.1f} s  {text}\n", end="", file=sys.stderr, flush=True)
        return now
