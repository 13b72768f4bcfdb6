"""A data set's column of codes, and the labels and missing values that its file declares."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from tdg.table.labels import distinct, label_text

_NO_ANSWER = re.compile(
    r"(?i)(don.?t|do not|not) know|refus|declin|no (answer|response|opinion)|missing|unknown"
    r"|not (appl|ask|answer|ascert|stated|avail|in universe)|inapp|skip|prefer not|can.?t choose"
    r"|^(dk|na|n/a|nap|iap|niu)\b|wei(ß|ss) nicht|keine angabe|ne sait pas|no sabe|no contesta"
)


@dataclass(frozen=True)
class Variable:
    """A column's `values`, the `labels` of some codes, and ranges of codes that mean `missing`."""

    name: str
    values: pa.Array
    labels: Mapping[object, str] = field(default_factory=dict)
    missing: tuple[tuple[object, object], ...] = ()

    def without_declared(self) -> pa.Array:
        """The values, null where they lie in a range of `missing`."""
        if not self.missing or self.values.null_count == len(self.values):
            return self.values
        inside = (
            pc.and_(pc.greater_equal(self.values, low), pc.less_equal(self.values, high))
            for low, high in self.missing
        )
        return pc.if_else(reduce(pc.or_, inside), None, self.values)

    def used_labels(self) -> dict[str, str | None]:
        """The label of each code that occurs, or None. A label that repeats its code is none."""
        labels = {label_text(code): label_text(label) for code, label in self.labels.items()}
        times = Counter(labels.values())
        used: dict[str, str | None] = {}
        for code in filter(None, distinct(self.values)[0]):
            label = labels.get(code)
            is_shared = label and times[label] > 1  # yet the codes are different levels
            used[code] = None if label == code else f"{label} ({code})" if is_shared else label
        return used

    def as_labels(self) -> pa.Array:
        """Text, in which a code without a label stands for itself."""
        (codes, rows), labels = distinct(self.values), self.used_labels()
        return pa.array([code and (labels[code] or code) for code in codes], pa.string()).take(rows)

    def non_answers(self) -> dict[str, str]:
        """The codes that occur and have a label such as "refused"."""
        used = sorted(self.used_labels().items())
        return {code: label for code, label in used if label and _NO_ANSWER.search(label)}
