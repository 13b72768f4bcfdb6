"""What `means`, `contrast` and `plan` share: opening a run and tables, and showing an answer."""

import argparse
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from tdg.errors import InputError, Note, count
from tdg.report.text import number
from tdg_flows.cli.commands import flags
from tdg_flows.console.terminal import say, say_field, say_table

if TYPE_CHECKING:
    from tdg.levels.covering import Reach
    from tdg.model.fitted import Model
    from tdg.table.source import Source

_SHOWN = 60  # rows
_INPUTS = ("over", "subject_features", "weights", "costs")


def add_run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run folder, or runs/<cohort> for its current")
    parser.add_argument("--out", metavar="FILE", help="also write a .csv, .tsv or .parquet file")
    text = "further rows of the run's tables of features, for levels that came later"
    parser.add_argument("--cell-features", action="append", default=[], metavar="PATH", help=text)
    text = "predict a level of which nothing is known, or not (default: as in the run)"
    parser.add_argument("--new-levels", choices=["error", "predict"], help=text)
    flags.add_set(parser, "encoding=cp1252")


def add_population(parser: argparse.ArgumentParser) -> None:
    text = "rows whose features every cell is given (default: the training rows)"
    parser.add_argument("--over", metavar="DATA", help=text)
    text = "the features of the subjects in --over, for a run fitted from two tables"
    parser.add_argument("--subject-features", metavar="PATH", help=text)
    text = "give each cell only the rows of --over that have its labels, as from a census"
    parser.add_argument("--own-rows", action="store_true", help=text)
    text = "the cells' sizes in the population: group columns, and one column of numbers"
    parser.add_argument("--weights", metavar="DATA", help=text)
    text = "a column of row weights in --over (default: the run's, and its trials or exposure)"
    parser.add_argument("--weight", metavar="COL", help=text)
    parser.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")


class Asked:
    """A stored run that a command asks a question of."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        from tdg.refits import standing
        from tdg.store.runs import open_run
        from tdg.system import files

        self.arguments, self.run = arguments, open_run(arguments.run)
        self.model: Model = self.run.model()
        self.cautions = standing.cautions(files.absolute(arguments.run), self.run)
        self.protect(*(getattr(arguments, key, None) for key in _INPUTS), *arguments.cell_features)

    def protect(self, *inputs: str | None) -> None:
        """Raise if --out would replace one of these files, or lies in the run."""
        from tdg.system import files

        if given := self.arguments.out:
            out, paths = files.absolute(given), map(files.absolute, filter(None, inputs))
            if out.startswith(self.run.uri + "/") or out in paths:
                raise InputError(f"{given} is an input, or in the run. Choose another --out.")

    @contextmanager
    def rows(self, data: str | None, subjects: str | None = None) -> "Iterator[Source | None]":
        """A table, read as the run's data was. It need not have all the group columns."""
        from tdg.read.options import ReadOptions
        from tdg.store.cache import Cache
        from tdg.system import files
        from tdg_tasks.steps.reading import source_for

        if data is None:
            if subjects:
                raise InputError("--subject-features needs --over, with the subjects' keys.")
            yield None
            return
        options = ReadOptions.checked(**flags.settings(self.arguments))
        request = SimpleNamespace(data=files.anchor(data), part=lambda kind: options)
        request.subject_features = subjects and files.anchor(subjects)
        with source_for(self.run, self.model, request, Cache.at(None), has_groups=False) as source:
            yield source

    def reach(self) -> "AbstractContextManager[Reach]":
        """How far beyond the run's levels the question may go."""
        from tdg.store.cache import Cache
        from tdg.system import files
        from tdg_tasks.steps.reading import reach_for

        tables = [files.anchor(path) for path in self.arguments.cell_features]
        request = SimpleNamespace(cell_features=tables, new_levels=self.arguments.new_levels)
        return reach_for(self.run, self.model, request, Cache.at(None))

    def weights(self) -> Any:
        """The name of the rows' weights, or the table of the cells' weights, or None."""
        if self.arguments.weights and self.arguments.weight:
            raise InputError("Give either --weights for the cells or --weight for the rows.")
        return self.arguments.weight or self.table(self.arguments.weights)

    def table(self, data: str | None) -> Any:
        """A small table, whole, or None."""
        import pyarrow as pa

        with self.rows(data) as source:
            if source is None:
                return None
            batches = [
                b for piece in source.pieces for b in piece.read(source.schema.names, 1 << 16)
            ]
            return pa.Table.from_batches(batches) if batches else source.schema.empty_table()

    def show(self, table: Any, notes: Iterable[Note], labels: int) -> None:
        """Print the answer, whose first columns are `labels`, and write it if that was asked."""
        from tdg.read.write import write_table
        from tdg.refits import standing
        from tdg.system import files
        from tdg_flows.cli.summary import show_notes, shown_path

        if out := self.arguments.out:
            write_table(files.absolute(out), table.schema, table.to_batches())
        say_field("Model", shown_path(self.run.uri), standing.origin(self.run.manifest), wrap=False)
        rows = [[_shown(value) for value in row.values()] for row in table[:_SHOWN].to_pylist()]
        say_table(table.column_names, rows, left=labels)
        if len(table) > _SHOWN:
            say(f"and {count(len(table) - _SHOWN, 'more row')}; --out writes them all.")
        show_notes([*(Note(text, True) for text in self.cautions), *notes])
        if out:
            say_field("Wrote", f"{out} ({count(len(table), 'row')})", wrap=False)


def _shown(value: object) -> object:
    return number(None if math.isnan(value) else value) if isinstance(value, float) else value
