"""What steps are given, and the small references that they hand to each other."""

import math
import time
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar, cast

from tdg.config import Placement, Upkeep
from tdg.store import runs
from tdg.store.cache import Cache, Entry
from tdg.store.cohorts import new_run_name
from tdg.system import files, folders, runtime
from tdg_tasks.execution.failures import TimedOutError

P = TypeVar("P", bound=Placement)
T = TypeVar("T")
_NO_NUMBERS = {*Placement.model_fields, *Upkeep.model_fields}  # and `notify` is a secret


class Work(Protocol):
    """A step's first argument: a `Job`, or a request that needs no cache and no run folder."""

    @property
    def title(self) -> str: ...
    @property
    def dask(self) -> str | None: ...


@dataclass(frozen=True)
class Job(Generic[P]):
    """A request with its places settled, once and in the process that received it.

    It is `scheduled` if a schedule started it, so that nobody is watching. If it `holds`, the gate
    does so unless the setting `gate` says otherwise. `deadline` is the time of its `timeout`.
    """

    config: P
    cache: Cache
    folder: str
    scheduled: bool = False
    holds: bool = False
    deadline: float = math.inf

    @classmethod
    def start(cls, config: P, *, scheduled: bool = False, holds: bool = False) -> "Job[P]":
        """Name the run folder by the present time, and refuse early if it is taken."""
        config = config.anchored()
        folder = config.out or files.join(config.runs, config.title, new_run_name())
        folder = files.absolute(folder)
        runs.check_destination(folder, overwrite=config.overwrite)
        folders.sweep(folder.rpartition("/")[0])
        deadline = time.time() + config.seconds_allowed
        return cls(config, Cache.at(config.cache), folder, scheduled, holds or scheduled, deadline)

    def check_time(self) -> None:
        """Stop a step that is still at work after its run has been given up."""
        if time.time() > self.deadline:
            raise TimedOutError.after(self.config.timeout)

    def recorded_settings(self) -> dict[str, Any]:
        """The settings that a manifest keeps: those that can change a number."""
        return self.config.model_dump(mode="json", exclude=_NO_NUMBERS)

    @property
    def title(self) -> str:
        return self.config.title

    @property
    def dask(self) -> str | None:
        return self.config.dask


@dataclass(frozen=True)
class Ref(Generic[T]):
    """A stage's result in the cache, and how it came about.

    `stages` holds a `{name, cached, seconds}` for every stage behind it, its own last, and
    `inputs` the hash of every file that they read.
    """

    key: str
    entry: Entry
    stages: tuple[dict[str, Any], ...]
    inputs: dict[str, str]

    def load(self) -> T:
        return cast(T, self.entry.value.load())


def stage_name(stage: str, index: dict[str, int]) -> str:
    """'screen', 'svd mode 1', 'refine fold 3'."""
    return " ".join([stage, *(f"{key} {value}" for key, value in index.items())])


def side_by_side() -> int:
    """How many steps run at once on one machine. Each keeps a core busy and its inputs loaded."""
    return max(2, min(runtime.cores(), runtime.THREADS))
