"""What a fitted estimator can be asked: means, contrasts, a plan, and its report."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.estimators import inputs
from tdg.estimators.base import TensorModel
from tdg.estimators.subject_table import subject_table
from tdg.model.summary import summarise
from tdg.questions import asking, ranking
from tdg.questions.cells import Cells
from tdg.report.page import render_page, render_summary
from tdg.store import runs
from tdg.system import files
from tdg.table.frames import column_names, is_frame, to_arrow
from tdg.table.source import Source


class AnsweringModel(TensorModel):
    """A cell is a tuple of levels. {"site": "A"} or "site=A" is all cells with that level.

    Each question takes further rows of `cell_features`, for levels that came after the fit.
    """

    def cell_means(
        self,
        over: Any = None,
        by: Sequence[str] | str | None = None,
        weights: Any = None,
        level: float = 0.95,
        *,
        own_rows: bool = False,
        cell_features: Any = None,
    ) -> Any:
        """A pandas frame with a row per cell: mean, std_error, lower, upper, status.

        Every cell gets the features of the rows `over`, by default the training rows. With
        `own_rows`, each gets only the rows of `over` that have its labels, as from a census. A row
        counts by the fit's weight and its trials or exposure, where `over` has those columns.

        `by` names the group columns to keep, and averages over the others: equally, or by the own
        rows, or by `weights`. Those are a frame of group columns and one column of numbers, a
        mapping from cells to numbers, or the name of a column of row weights in `over`.
        """
        rows, weights = self._rows(over), _as_arrow(weights)
        table, notes = asking.cell_means(
            self._fitted, rows, by, weights, level, own_rows, self._reach(cell_features)
        )
        inputs.warn(notes)
        return table.to_pandas()

    def contrast(
        self,
        a: Cells,
        b: Cells,
        over: Any = None,
        term: str | None = None,
        *,
        level: float = 0.95,
        weights: Any = None,
        own_rows: bool = False,
        cell_features: Any = None,
    ) -> Any:
        """A one-row frame for a − b: estimate, std_error, lower, upper, p_value, status.

        It compares the means over the rows `over`, or with `term` that feature's slopes. Where the
        mean is not linear in it, the slope is its average marginal effect. `weights` and
        `own_rows` say how much each row and cell counts, as in `cell_means`.
        """
        rows, weights = self._rows(over), _as_arrow(weights)
        table, notes = asking.contrast(
            self._fitted, a, b, rows, term, level, weights, own_rows, self._reach(cell_features)
        )
        inputs.warn(notes)
        return table.to_pandas()

    def plan(
        self,
        rows: float,
        *,
        targets: asking.Several | None = None,
        exclude: asking.Several | None = None,
        costs: Any = None,
        cell_features: Any = None,
    ) -> Any:
        """A frame of the cells to sample, to cut the error in the `targets` (all cells) the most.

        Cells in `exclude` cannot be sampled. With `costs` for a row, given as `cell_means` takes
        weights and one by default, `rows` is the budget. The column `gain` adds up to the share of
        the targets' squared error that is expected to go; `attrs` has it before and after.
        """
        found = asking.sampling_plan(
            self._fitted, rows, targets, exclude, _as_arrow(costs), self._reach(cell_features)
        )
        inputs.warn(found.notes)
        frame = found.table.to_pandas()
        frame.attrs = {"mse_before": found.before, "mse_after": found.after}
        return frame

    def rank_subjects(
        self,
        subjects: Any = None,
        *,
        cells: asking.Several | None = None,
        within: Sequence[str] | str = (),
        top: int | None = None,
        ascending: bool = False,
        level: float = 0.95,
    ) -> Any:
        """A frame with a row per cell and subject: rank, prediction, lower, upper, status.

        `subjects` is a frame or a file with one row of features for each, by default the model's
        `subject_features`. In each of the `cells` (all by default) the highest prediction has rank
        1, or the lowest if `ascending`; `top` keeps the first ranks. `within` names group columns
        of `subjects`, such as a family, in which each subject stays at its own level.
        """
        model, table = self._fitted, None
        keys, encoder = ranking.known_keys(model, self._subject), model.encoder
        if (subjects := self.subject_features if subjects is None else subjects) is not None:
            labels, missing = (
                [*model.groups, *encoder.categories],
                self._fitted_with.get("missing", ()),
            )
            table = subject_table(
                subjects, keys, keys.column_names, self._subject, labels, missing, encoder
            )
        asked = ranking.Ranking(cells, inputs.names_among(within), top, ascending, level)
        answer, notes = ranking.rank_subjects(model, keys.column_names[0], table, asked)
        inputs.warn(notes)
        return answer.to_pandas()

    def figures(self) -> dict[str, Any]:
        """The report's plots as matplotlib figures, by name."""
        from tdg.report import figures, parts

        return {name: figures.figure_of(draw) for name, draw in parts.plots(self._fitted).items()}

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the report: one HTML file that needs no network."""
        from tdg.report.parts import model_parts

        manifest = {**runs.manifest_head(), **self._recorded(), **summarise(self._fitted)}
        manifest |= {"cohort": Path(path).stem, "stages": [], "inputs": {}}
        manifest |= {"comparison": None, "parent": None}
        files.write_bytes(files.absolute(path), render_page(manifest, model_parts(self._fitted)))

    def _repr_html_inner(self) -> str:
        """scikit-learn's hook for a notebook: once fitted, the verdict and the map of cells."""
        if not self.__sklearn_is_fitted__():
            return str(super()._repr_html_inner())
        from tdg.report.parts import map_parts

        return render_summary(summarise(self._model), map_parts(self._model))

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        bundle: dict[str, Any] = super()._repr_mimebundle_(**options)
        return bundle | ({"text/html": self._repr_html_inner()} if "text/html" in bundle else {})

    def _rows(self, over: Any) -> Source | None:
        return None if over is None else self._new_rows(over)


def _as_arrow(numbers: Any) -> Any:
    """A frame, or a series indexed by group columns, as an Arrow table; anything else as it is."""
    if hasattr(numbers, "to_frame") and hasattr(numbers, "index"):
        numbers = numbers.rename("(number)").reset_index()
    if not is_frame(numbers):
        return numbers
    return pa.table({name: to_arrow(np.asarray(numbers[name])) for name in column_names(numbers)})
