"""What steps are given, and the small references that they hand to each other."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from tdg.config import Placement
from tdg.store import runs
from tdg.store.cache import Cache, Entry
from tdg.store.cohorts import new_run_name
from tdg.system import files, runtime

P = TypeVar("P", bound=Placement)


@dataclass(frozen=True)
class Job(Generic[P]):
    """A request with its places settled, once and in the process that received it.

    It is `scheduled` if a schedule started it, so that nobody is watching.
    """

    config: P
    cache: Cache
    folder: str
    scheduled: bool = False

    @classmethod
    def start(cls, config: P, *, scheduled: bool = False) -> "Job[P]":
        """Name the run folder by the present time, and refuse early if it is taken."""
        config = config.anchored()
        folder = config.out or files.join(config.runs, config.title, new_run_name())
        folder = files.absolute(folder)
        runs.check_destination(folder, overwrite=config.overwrite)
        return cls(config, Cache.at(config.cache), folder, scheduled)

    @property
    def title(self) -> str:
        return self.config.title

    @property
    def dask(self) -> str | None:
        return self.config.dask


@dataclass(frozen=True)
class Ref:
    """A stage's result in the cache, and how it came about.

    `stages` holds a `{name, cached, seconds}` for every stage behind it, its own last, and
    `inputs` the hash of every file that they read.
    """

    key: str
    entry: Entry
    stages: tuple[dict[str, Any], ...]
    inputs: dict[str, str]

    def load(self) -> Any:
        return self.entry.value.load()


def stage_name(stage: str, index: dict[str, Any]) -> str:
    """'screen', 'svd mode 1', 'refine fold 3'."""
    return " ".join([stage, *(f"{key} {value}" for key, value in index.items())])


def side_by_side() -> int:
    """How many steps run at once on one machine. Each keeps a core busy and its inputs loaded."""
    return max(2, min(runtime.cores(), runtime.THREADS))
