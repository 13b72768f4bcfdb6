"""Who is told, in this process, of steps as they run. The command line installs its own."""

from typing import Any

from tdg_tasks.execution.job import stage_name


class Display:
    """Hears of steps by their label, from any thread. This one shows nothing."""

    def start(self, label: str) -> None:
        pass

    def advance(self, label: str, fraction: float) -> None:
        pass

    def finish(self, label: str) -> None:
        pass


display = Display()


def step_label(step: str, job: Any, index: dict[str, Any]) -> str:
    """'adult: svd mode 1 (race)'."""
    label = f"{job.title}: {stage_name(step, index)}"
    if "mode" in index:
        label += f" ({('features', *job.config.groups)[index['mode']]})"
    return label
