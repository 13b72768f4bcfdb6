"""A table as the stages take it: its observed cells, and its rows by cell."""

from dataclasses import dataclass, field

from tdg.algebra.arrays import Indices
from tdg.design.design import Design
from tdg.encode.encoder import Encoder
from tdg.errors import Note
from tdg.table.labels import Labels


@dataclass(frozen=True)
class Cohort:
    """`cells` (G × q level indices, sorted) are the observed cells and `rows` their counts.

    Narrow data has a `sample` of real rows too: small cells whole, and a part of large ones. If
    a column names `subjects`, the `design` itself has all real rows.
    """

    encoder: Encoder
    cells: Indices
    rows: Indices
    design: Design
    notes: tuple[Note, ...]
    sample: Design | None
    subjects: Labels | None = field(default=None, kw_only=True)

    @property
    def subject(self) -> str | None:
        """The column that names the `subjects`."""
        return self.subjects.name if self.subjects else None

    @property
    def real_rows(self) -> Design:
        """The rows that can be held out singly, or checked one by one."""
        return self.sample or self.design
