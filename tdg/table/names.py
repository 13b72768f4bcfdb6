"""From the column names that people type to the ones in their data."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase

from tdg.errors import InputError, listing, suggestion
from tdg.settings import Columns
from tdg.table.source import Source

_GLOB = re.compile(r"[*?[]")


def plain_name(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


class Header:
    """A table's column names. Case and outer spaces matter only where they tell two apart."""

    def __init__(self, names: Sequence[str], table: str = "The data") -> None:
        self.names, self._table = list(names), table
        self._exact = set(names)
        if len(self._exact) < len(names):
            twice = [name for name, times in Counter(names).items() if times > 1]
            raise InputError(f"More than one column is named {listing(twice)}. Rename them.")

    def find(self, name: str, role: str) -> str:
        if name in self._exact:
            return name
        alike = [known for known in self.names if plain_name(known) == plain_name(name)]
        if len(alike) == 1:
            return alike[0]
        hint = suggestion(name, self.names) or f" The columns are {listing(self.names, 12)}."
        raise InputError(f"{self._table} has no column {name!r} ({role}).{hint}")

    def match(self, patterns: Sequence[str], role: str) -> set[str]:
        """The columns that any of the names or globs stands for; each must find one."""
        found = set()
        for pattern in patterns:
            if pattern in self._exact:
                found.add(pattern)
                continue
            matches = [name for name in self.names if fnmatchcase(name, pattern)] or [
                name for name in self.names if fnmatchcase(plain_name(name), plain_name(pattern))
            ]
            found.update(matches or [self.find(pattern, role)])
        return found


def matching(patterns: Sequence[str], names: Sequence[str]) -> set[str]:
    """The columns that any of the names or globs stands for, in any case. They may find none."""
    exact = set(map(plain_name, patterns))
    globs = [pattern for pattern in exact if _GLOB.search(pattern)]
    plain = zip(names, map(plain_name, names), strict=True)
    return {n for n, p in plain if p in exact or any(fnmatchcase(p, glob) for glob in globs)}


def resolve(columns: Columns, source: Source) -> Columns:
    """`columns` in the data's own spelling, with `features` written out in the data's order."""
    names = source.schema.names
    header = Header(names)
    of_levels = (name for table in source.cell_features for name in table.schema.names)
    of_any_table = Header([*dict.fromkeys([*names, *of_levels])])
    groups = tuple(header.find(name, "a group column") for name in columns.groups)
    response = header.find(columns.response, "the response")
    weight = header.find(columns.weight, "the weight") if columns.weight else None
    trials = header.find(columns.trials, "the trials") if columns.trials else None
    exposure = header.find(columns.exposure, "the exposure") if columns.exposure else None
    taken = [*groups, response, *filter(None, [weight, trials, exposure])]
    if twice := [name for name, times in Counter(taken).items() if times > 1]:
        raise InputError(
            f"{listing(twice)} is named twice among the groups, the response and its weights. "
            "Give each its own column."
        )
    wanted = header.match(columns.features, "in 'features'") if columns.features else set(names)
    subject = header.find(columns.subject, "the subject") if columns.subject else None
    wanted -= of_any_table.match(columns.exclude, "in 'exclude'") | {*taken, subject}
    named = set(map(plain_name, columns.features))  # a glob is not enough
    wanted -= {name for name in source.descriptive if plain_name(name) not in named}
    categorical = of_any_table.match(columns.categorical, "in 'categorical'")
    recode = {of_any_table.find(k, "in 'recode'"): v for k, v in columns.recode.items()}
    return columns.model_copy(
        update={
            "groups": groups,
            "response": response,
            "weight": weight,
            "trials": trials,
            "exposure": exposure,
            "subject": subject,
            "features": tuple(name for name in names if name in wanted),
            "categorical": tuple(sorted(categorical.intersection(names))),
            "recode": {name: renames for name, renames in recode.items() if name in names},
        }
    )


def free_name(name: str, taken: Sequence[str]) -> str:
    """`name` for a column that tdg adds, prefixed until no column of the user's has it."""
    used = {plain_name(other) for other in taken}
    while name in used:
        name = f"tdg_{name}"
    return name
