"""Running a stage through the cache."""

import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from tdg.settings import Settings
from tdg.stages.graph import Executor
from tdg.store.cache import code_digest, key_for
from tdg.system import runtime
from tdg_tasks.execution.job import Job, Ref, stage_name

T = TypeVar("T")
Step = Callable[..., Any]


def cached(
    job: Job[Any],
    name: str,
    compute: Callable[..., T],
    upstream: Sequence[Ref[Any]] = (),
    depends_on: object = None,
    inputs: dict[str, str] | None = None,
) -> Ref[T]:
    """A reference to `compute(*values of upstream)`, which runs only if the cache lacks it.

    `depends_on` (JSON) and `inputs` (file hashes) must hold all else that can change the value.
    """
    job.check_time()
    began = time.perf_counter()
    steps = code_digest(Path(__file__).parents[1])
    key = key_for(name, [ref.key for ref in upstream], depends_on, inputs, steps)
    hit = entry = job.cache.get(key)
    if entry is None:
        with runtime.using(shelf=job.cache.objects), runtime.OneBlasThread():
            value = compute(*(ref.load() for ref in upstream))
        entry = job.cache.put(key, name.split()[0], value)
    stages = {stage["name"]: stage for ref in upstream for stage in ref.stages}
    seconds = round(time.perf_counter() - began, 3)
    stages[name] = {"name": name, "cached": hit is not None, "seconds": seconds}
    hashes = {file: digest for ref in upstream for file, digest in ref.inputs.items()}
    return Ref(key, entry, tuple(stages.values()), hashes | (inputs or {}))


@cache
def stage_step(stage: Callable[..., Any]) -> Step:
    """The step for one of the library's stages, keyed on the settings that it reads."""

    def step(job: Job[Any], *upstream: Ref[object], **index: int) -> Ref[object]:
        settings = job.config.part(Settings)

        def compute(*values: object) -> object:
            return Executor(settings)(stage, *values, **index)

        name = stage_name(stage.__name__, index)
        return cached(job, name, compute, upstream, settings.read_by(stage))

    step.__name__ = step.__qualname__ = stage.__name__
    step.__doc__ = stage.__doc__
    return step
