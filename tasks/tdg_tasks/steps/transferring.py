"""The steps that adapt a stored run to a target cohort."""

from dataclasses import replace

from pydantic import Field

from tdg.config import CellFeatures, Placement, Request, SubjectFeatures, name_from
from tdg.errors import Note
from tdg.model.fitted import Model
from tdg.read.options import ReadOptions
from tdg.store import runs
from tdg.transfer.adapt import adapt
from tdg_tasks.execution.job import Job, Ref
from tdg_tasks.steps.publishing import Published, publish_model, rendering
from tdg_tasks.steps.reading import cached_on_data, reach_for, source_for


class _Transfer(Request):
    run: str = Field(description="A run folder, or runs/<cohort> for that cohort's current run.")
    data: str = Field(description="The target rows, with the response. Levels may be new.")
    response: str | None = Field(None, description="The response column. Default: the run's.")
    weight: str | None = Field(None, description="A column of row weights. Default: the run's.")
    random_state: int = Field(0, ge=0, description="Seed for cross-validation.")


class Transfer(ReadOptions, Placement, CellFeatures, SubjectFeatures, _Transfer):
    """A request to adapt a run."""

    @property
    def title(self) -> str:
        return self.name or f"{name_from(self.data)[:55]}-transfer"

    def pinned(self) -> "Transfer":
        """With `run` as one run folder, as a cohort's current run may change meanwhile."""
        return self.model_copy(update={"run": runs.open_run(self.run).uri})


def transfer(job: Job[Transfer]) -> Ref[Model]:
    """Estimate any new levels and correct each target cell (TensorTL)."""
    request, parent = job.config, runs.open_run(job.config.run)

    def compute() -> Model:
        model = parent.model()
        encoder = model.encoder
        with (
            source_for(parent, model, request, job.cache, every_row=False) as source,
            reach_for(parent, model, request, job.cache) as reach,
        ):
            weight = request.weight or encoder.weight
            present = {name.strip().casefold() for name in source.schema.names}
            if weight and not request.weight and weight.strip().casefold() not in present:
                note = Note(f"The target rows have no {weight!r}, so they count equally.", True)
                model, weight = replace(model, notes=(*model.notes, note)), None
            response = request.response or encoder.response
            return adapt(model, source, response, weight, request.random_state, reach)

    settings = [request.response, request.weight, request.random_state]
    stored = [parent.manifest["files"], parent.manifest.get("settings")]
    return cached_on_data(job, "transfer", compute, [stored, settings])


def publish(job: Job[Transfer], model: Ref[Model]) -> Published:
    """Write the adapted model as a run folder that names its parent."""
    run = runs.open_run(job.config.run)
    inherited = {k: value for k, value in run.manifest.items() if k in ("settings", "columns")}
    parent = {"run": run.uri, "created": run.manifest["created"], "files": run.manifest["files"]}
    asked = job.config.model_dump(mode="json", exclude={*Placement.model_fields})
    extra = {**inherited, "parent": parent, "transfer": asked}
    return publish_model(job, model, rendering(job, model), extra)
