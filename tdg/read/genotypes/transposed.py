"""Tables with a row for each feature and a column for each subject, HapMap files among them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array
from tdg.algebra.matrices import compact, with_nan
from tdg.encode.keys import only_count, rows_of_labels
from tdg.errors import InputError, Note, count
from tdg.read.genotypes.naming import allele
from tdg.read.genotypes.wide import BLOCK_VALUES, Spool, wide_source
from tdg.read.parquet.schemas import refuse_duplicates
from tdg.read.parquet.slabs import as_matrix
from tdg.table.calls import Cells, Sites, calls_note, find_calls, known_calls
from tdg.table.frames import with_every_column
from tdg.table.labels import spells_no_number, spells_number
from tdg.table.missing import Codes, for_some_columns, spelled
from tdg.table.names import matching, plain_name
from tdg.table.numbers import PLAIN_TYPES, holds_text
from tdg.table.source import ROW_NAMES, Piece, Source, place_of
from tdg.table.variants import Variant, Variants

_HAPMAP_COLUMNS = 11  # that describe a marker, from rs# to QCcode
_TRAW = ("CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT")
_TABLE = "'subject_features'"


def listed_subjects(names: Sequence[str]) -> list[str]:
    """The subjects' columns of a HapMap file or of PLINK's .traw, and none of any other table."""
    return list(names[len(_TRAW) :]) if is_traw(names) else hapmap_subjects(names)


def is_traw(names: Sequence[str]) -> bool:
    return tuple(names[: len(_TRAW)]) == _TRAW


def hapmap_subjects(names: Sequence[str]) -> list[str]:
    """The subjects' columns if these are the columns of a HapMap file, and otherwise none."""
    start = [re.sub(r"\W", "", plain_name(name)) for name in names[:4]]
    return list(names[_HAPMAP_COLUMNS:]) if start == ["rs", "alleles", "chrom", "pos"] else []


def transposed(
    table: Source,
    keys: Mapping[str, str],
    subject: str,
    labels: Sequence[str],
    missing: Sequence[str],
    known: Variants | None,
    folder: str,
) -> Source:
    """Each column among `keys` as a row, with its key in the column `subject`.

    Calls become doses as in `with_doses`, which explains `labels` and `known`. A word that
    `missing` lists for a feature is emptied first, so that the feature's other values are numbers.
    """
    subjects, pieces = list(keys), tuple(map(with_every_column, table.pieces))
    if not table.rows:
        raise InputError(f"{_TABLE} has its subjects in columns, but no rows. Export it again.")
    ids = _feature_names(table, pieces, subjects)
    codes = for_some_columns(missing, ids)
    rows = _Rows(pieces, ids, subjects, frozenset(matching(labels, ids)), codes)
    stated = _stated_variants(table.schema.names, pieces, ids)
    has_text = any(holds_text(table.schema.field(name).type) for name in subjects)
    texts = rows.different_texts() if has_text else {}
    sites = dict(find_calls(texts) if known is None and not stated else known_calls(texts, stated))
    sites |= known_calls(texts, known.by_site if known else {})
    matrix = Spool.of(rows.blocks(sites), len(subjects), folder)
    if not hapmap_subjects(table.schema.names):  # whose numbers may count either allele
        rows.variants |= {name: variants[0] for name, variants in stated.items()}
    columns = {name: place for place, name in enumerate(table.schema.names, 1)}
    locate = _Places(pieces, [columns[name] for name in subjects], rows.places)
    source = wide_source(
        {subject: pa.array([*keys.values()])} | rows.texts, matrix, rows.names, locate, _TABLE
    )
    # What was said of the old columns is of no use now, and a run's notes name no subject.
    notes = [n for n in table.notes if columns.keys().isdisjoint(re.findall(r"'([^']*)'", n.text))]
    text = f"Read {count(len(subjects), 'column')} as subjects, and the rows as features."
    notes += [Note(text), *calls_note(sites)]
    return replace(source, notes=tuple(notes), variants=Variants.of(rows.variants))


def _feature_names(table: Source, pieces: Sequence[Piece], subjects: list[str]) -> list[str]:
    """Those in the first other column that names each row differently, with text before numbers."""
    taken = set(subjects)
    first = next(place for place, name in enumerate(table.schema.names) if name in taken)
    others = [table.schema.field(place) for place in range(min(first, _HAPMAP_COLUMNS))]
    if ROW_NAMES in table.schema.names:
        others = [table.schema.field(ROW_NAMES), *(f for f in others if f.name != ROW_NAMES)]
    others = [each for each in others if holds_text(each.type)] or others[:1]
    if not others:
        raise InputError(
            f"{_TABLE} has its subjects in columns, but no column before them names the features."
        )
    options = [rows_of_labels(pieces, each.name) for each in others[:2]]
    options = [each for each in options if not only_count(each)] or options
    names = next((each for each in options if len(set(each)) == len(each)), options[0])
    if "" in names:
        raise InputError(
            f"The feature in {place_of(pieces, names.index(''))} has no name. Name it."
        )
    refuse_duplicates(names, _TABLE, "row")
    return names


def _stated_variants(columns: Sequence[str], pieces: Sequence[Piece], ids: list[str]) -> Sites:
    """The alleles that a HapMap file lists, or PLINK's transposed text (.traw)."""
    if hapmap_subjects(columns):
        listed = [text.upper().split("/") for text in rows_of_labels(pieces, columns[1])]
    elif {"COUNTED", "ALT"} <= set(columns):
        pairs = zip(*(rows_of_labels(pieces, name) for name in ("ALT", "COUNTED")), strict=True)
        listed = [list(map(allele, pair)) for pair in pairs]
    else:
        return {}
    stated = {}
    for site, alleles in zip(ids, listed, strict=True):
        other, *counted = ["" if each == "N" else each for each in alleles]
        stated[site] = [Variant(site, each, other) for each in counted or [""]]
    return stated


@dataclass
class _Rows:
    """The rows `ids` of a table, and what they become.

    Once the `blocks` are used up, `names` are their rows and `texts` the features of other labels.
    `places` has each feature's row in the table.
    """

    pieces: Sequence[Piece]
    ids: list[str]
    subjects: list[str]
    labels: frozenset[str]
    missing: Codes
    names: list[str] = field(default_factory=list)
    texts: dict[str, pa.Array] = field(default_factory=dict)
    places: dict[str, int] = field(default_factory=dict)
    variants: dict[str, Variant] = field(default_factory=dict)

    def _batches(self) -> Iterator[tuple[list[str], pa.RecordBatch]]:
        start = 0
        for piece in self.pieces:
            for batch in piece.read(self.subjects, 1 + BLOCK_VALUES // len(self.subjects)):
                yield self.ids[start : start + batch.num_rows], batch
                start += batch.num_rows

    def _cells(self, ids: list[str], batch: pa.RecordBatch) -> Cells:
        cells = Cells.of(batch.columns, by_marker=False)
        texts, codes = pa.array([text or "" for text in cells.texts]), cells.codes.copy()
        for row, name in enumerate(ids):
            if name in self.missing:
                is_code = spelled(texts, self.missing[name])
                codes[row, is_code[codes[row]]] = cells.texts.index(None)
        return Cells(cells.texts, codes)

    def different_texts(self) -> dict[str, frozenset[str]]:
        texts: dict[str, frozenset[str]] = {}
        for ids, batch in self._batches():
            found = self._cells(ids, batch).different_texts()
            texts.update(zip(ids, found, strict=True))
        return {name: found for name, found in texts.items() if name not in self.labels}

    def blocks(self, sites: Sites) -> Iterator[Array]:
        """Features × subjects."""
        self.places = {name: row for row, name in enumerate(self.ids)}
        for ids, batch in self._batches():
            if all(kind.id in PLAIN_TYPES for kind in batch.schema.types):
                self.names += ids
                yield compact(as_matrix(pa.table(batch)).astype(float))
            else:
                yield self._of_text(ids, self._cells(ids, batch), sites)

    def _of_text(self, ids: list[str], cells: Cells, sites: Sites) -> Array:
        values = np.array(
            [float(text or "") if spells_number(text) else np.nan for text in cells.texts]
        )
        is_word = np.isnan(values) & [not (t is None or spells_no_number(t)) for t in cells.texts]
        has_words = is_word[cells.codes].any(axis=1)
        rows: list[int] = []
        counted: dict[int, Variant] = {}
        for row, name in enumerate(ids):
            if name in sites:
                for variant in sites[name]:
                    own = name if len(sites[name]) == 1 else f"{name}_{variant.counted}"
                    counted[len(rows)] = self.variants[own] = variant
                    self.places[own] = self.places[name]
                    self.names.append(own)
                    rows.append(row)
            elif has_words[row] or name in self.labels:
                self.texts[name] = pa.array(cells.texts, pa.string()).take(cells.codes[row])
            else:
                self.names.append(name)
                rows.append(row)
        doses = cells.doses([rows[at] for at in counted], list(counted.values()))
        if len(counted) == len(rows):
            return doses
        block = values[cells.codes[rows]]
        block[list(counted)] = with_nan(doses)
        return np.asarray(compact(block))


@dataclass(frozen=True)
class _Places:
    """Where a value stands in the table: `columns` are the subjects', and `rows` the features'."""

    pieces: Sequence[Piece]
    columns: list[int]
    rows: dict[str, int]

    def __call__(self, subject: int, feature: str) -> str:
        row = place_of(self.pieces, self.rows[feature]) if feature in self.rows else _TABLE
        return f"column {self.columns[subject]:,} of {row}"
