"""Fitting many cohorts so that one failure does not stop the others."""

import glob
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from tdg.config import Config, GateMode, Limited, load_config, name_from
from tdg.errors import InputError, count
from tdg_tasks.execution.failures import (
    FAILED,
    HELD,
    MISTAKE,
    HeldError,
    OperationError,
    exit_status,
    plain_message,
)
from tdg_tasks.steps.publishing import Published


class Batch(Limited):
    """A request to fit the cohorts of several config files."""

    configs: tuple[str, ...] = Field(min_length=1, description="Config files, or globs of them.")
    runs: str | None = Field(None, description="The runs folder. Default: each config's own.")
    cache: str | None = Field(None, description="The cache folder. Default: each config's own.")
    dask: str | None = Field(
        None, description="Spread the cohorts over Dask: 'local', or a scheduler's address."
    )
    gate: GateMode | None = Field(
        None, description="The gate: hold, warn or off. Default: each config's own."
    )
    timeout: str | None = Field(
        None, description="The time that each cohort may take. Default: each config's own."
    )

    @property
    def title(self) -> str:
        return "of cohorts"

    def paths(self) -> list[str]:
        found = (sorted(glob.glob(pattern)) or [pattern] for pattern in self.configs)  # noqa: PTH207
        return list(dict.fromkeys(path for paths in found for path in paths))


@dataclass(frozen=True)
class Outcome:
    """A cohort's run folder, or why it has no new one. `status` is its own exit status."""

    cohort: str
    result: str
    status: int = 0


def attempt(batch: Batch, path: str, fit: Callable[[Config], Published]) -> Outcome:
    shared: dict[str, Any] = batch.model_dump(exclude={"configs"}, exclude_none=True)
    try:
        config = load_config(path, **shared)
        return Outcome(config.title, fit(config).folder)
    except HeldError as error:
        return Outcome(config.title, f"held: {error}", exit_status(error))
    except Exception as error:
        reason = plain_message(error) or repr(error)
        return Outcome(name_from(path), f"failed: {reason}", exit_status(error))


def concluded(outcomes: list[Outcome]) -> list[Outcome]:
    """`outcomes`, or an error that tells of each if any failed or was held."""
    statuses = [outcome.status for outcome in outcomes if outcome.status]
    if not statuses:
        return outcomes
    gravest = min(statuses)
    kind = {FAILED: OperationError, MISTAKE: InputError, HELD: HeldError}[gravest]
    held = statuses.count(HELD)
    number, verb = (held, "held") if gravest == HELD else (len(statuses) - held, "failed")
    lines = [f"{outcome.cohort}: {outcome.result}" for outcome in outcomes]
    raise kind("\n".join([f"{number} of {count(len(outcomes), 'cohort')} {verb}.", *lines]))
