"""Which levels that a model lacks it may predict, when rows or a question name them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdg.encode.cell_features import with_further_rows
from tdg.encode.encoder import BATCH_ROWS, Encoder
from tdg.errors import InputError, Note, count, listing
from tdg.levels.extension import lacked_terms, listed_levels, with_new_levels
from tdg.model.fitted import Model
from tdg.table.labels import UNKNOWN, distinct, label_text
from tdg.table.names import plain_name
from tdg.table.source import Source
from tdg.validation.level_folds import LEAST_LEVELS

Named = Mapping[int, Iterable[Any]]  # levels as people name them, by their group column


@dataclass(frozen=True)
class Reach:
    """How far beyond its own levels a model is asked to go.

    It always covers the levels in further rows of its `cell_features`, and any value of an ordered
    column. With `new_levels` as "predict", it covers every level.
    """

    new_levels: str = "error"
    cell_features: Sequence[Source] = ()

    def __post_init__(self) -> None:
        if self.new_levels not in ("error", "predict"):
            raise InputError(f"'new_levels' is 'error' or 'predict', not {self.new_levels!r}.")

    def covering(
        self, model: Model, *sources: Source | None, named: Sequence[Named] = ()
    ) -> tuple[Model, list[Note]]:
        """The model with those levels of the `sources`, or `named` ones, that are within reach."""
        encoder = model.encoder
        tables, notes = with_further_rows(encoder.tables, self.cell_features, encoder.groups)
        model = replace(model, encoder=replace(encoder, tables=tables))
        wanted, unknown = listed_levels(model), dict[int, list[str]]()
        reached = [t for t in wanted if self.new_levels == "predict" or encoder.order(t)]
        for mode in reached:
            spelled = {
                text.casefold(): text
                for text in [*_asked(encoder, mode, sources, named), *wanted[mode]]
            }
            if (bare := sorted({*spelled.values()} - {*wanted[mode]})) and not encoder.order(mode):
                unknown[mode] = bare
                text = f"Nothing is known of {listing(bare)} in {encoder.group_names[mode]!r}"
                notes.append(Note(f"{text}, so the population's model stands in.", True))
            wanted[mode] = sorted([*wanted[mode], *bare])
        for mode, new in wanted.items():
            notes += _undescribed(model.encoder, mode, sorted({*new} - {*unknown.get(mode, ())}))
        model = with_new_levels(model, wanted)
        return model, notes + _unchecked(model, [mode for mode, new in wanted.items() if new])


def label_columns(model: Model) -> list[str]:
    """The columns of further `cell_features` that hold labels, whatever they look like."""
    tables = model.encoder.tables
    return [
        *model.groups,
        *(n for t in tables for n, labels in zip(t.names, t.labels, strict=True) if labels),
    ]


def _undescribed(encoder: Encoder, mode: int, texts: Sequence[str]) -> list[Note]:
    """A warning of those new levels of a group column for which the tables lack some features."""
    lacking = lacked_terms(encoder, mode, texts) if texts else {}
    lacking.pop((), None)
    if not lacking:
        return []
    terms = [*dict.fromkeys(term for lacked in lacking for term in lacked)]
    levels = sorted(text for alike in lacking.values() for text in alike)
    text = f"'cell_features' lacks {listing(terms)} for {listing(levels)} in "
    return [Note(f"{text}{encoder.group_names[mode]!r}, so the prediction does without.", True)]


def _unchecked(model: Model, modes: Sequence[int]) -> list[Note]:
    """A warning for each of these group columns whose new levels have no measured error."""
    notes = []
    for outlook in (o for o in model.outlooks if o.mode in modes and not o.held_out):
        name = model.groups[outlook.mode]
        levels = len(np.unique(np.nonzero(model.rows)[outlook.mode]))
        why = f"The fit held out no level of {name!r}"
        remedy = " Fit with new_levels = 'predict' and 'cv' of 2 or more to measure it."
        if levels < LEAST_LEVELS:
            why, remedy = f"{name!r} has rows in only {count(levels, 'level')}", ""
            why += ", too few to hold any out"
        text = f"{why}, so the error for a new level is not measured, and its intervals are rough"
        notes.append(Note(f"{text}.{remedy}", True))
    return notes


def _asked(
    encoder: Encoder, mode: int, sources: Iterable[Source | None], named: Sequence[Named]
) -> list[str]:
    """The levels of a group column that the model lacks, in the `sources` or `named`, recoded."""
    labels = encoder.groups[mode]
    texts = {text for source in filter(None, sources) for text in _unknown(source, encoder, mode)}
    by_name = (str(label_text(level)) for one in named for level in one.get(mode, ()))
    texts.update(text for text in by_name if labels.code(text) == UNKNOWN)
    return sorted(labels.aliases.get(text, text) for text in texts)


def _unknown(source: Source, encoder: Encoder, mode: int) -> set[str]:
    """The labels in a group column of `source`, if it has that, which the model lacks."""
    labels, found = encoder.groups[mode], set[str]()
    names = [name for name in source.schema.names if plain_name(name) == plain_name(labels.name)]
    for piece in source.pieces if names else ():
        for batch in piece.read([labels.name if labels.name in names else names[0]], BATCH_ROWS):
            texts, index = distinct(batch[0])
            codes = labels.codes_of(texts, batch[0].type)
            found.update(str(texts[i]) for i in np.unique(index) if codes[i] == UNKNOWN)
    return found
