"""PLINK's keys: an individual's ID (IID) need be unique only within its family (FID)."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from tdg.encode.keys import labels_in, rows_of_labels
from tdg.errors import InputError, Note, count, listing
from tdg.table.labels import distinct
from tdg.table.names import plain_name
from tdg.table.rewritten import Rewrite
from tdg.table.source import Source

FAMILY, INDIVIDUAL = "FID", "IID"
_SEPARATORS = "_: "  # PLINK's own is the first


def keyed_with_families(rows: Source, key: str, table: Source, iid: str) -> tuple[Source, Source]:
    """The data and the genotypes, with FID_IID as the key wherever the IID alone will not do.

    The data may write its keys so already, or have a column FID beside its `key`.
    """
    people = list(zip(*(rows_of_labels(table.pieces, name) for name in (FAMILY, iid)), strict=True))
    families = Counter(individual for _, individual in set(people))
    repeated = {individual for individual, times in families.items() if times > 1}
    own = next((name for name in rows.own_columns if plain_name(name) == "fid"), key)
    if repeated and own != key:
        every = {person: _joined(*person) for person in people}
        text = f"Some IIDs repeat across families, so each {key!r} is joined to its {own!r}."
        rows = replace(_rekeyed(rows, own, key, {}), notes=(*rows.notes, Note(text)))
        return rows, _rekeyed(table, FAMILY, iid, every)
    wanted = labels_in(rows.pieces, key)
    if unclear := sorted(wanted & repeated):
        example = next(_joined(*person) for person in people if person[1] == unclear[0])
        raise InputError(
            f"The genotypes have {count(len(unclear), 'IID')} in more than one family: "
            f"{listing(unclear)}. In {key!r}, write such a key as FID_IID ({example!r}), or give "
            "the data a column FID."
        )
    keys = {}
    for family, individual in people:
        long = [_joined(family, individual, separator) for separator in _SEPARATORS]
        usual = long[0] if individual in repeated else individual
        spellings = [usual, *(text for text in long if text not in families)]
        keys[family, individual] = next((text for text in spellings if text in wanted), usual)
    is_plain = all(text == individual for (_, individual), text in keys.items())
    return rows, table if is_plain else _rekeyed(table, FAMILY, iid, keys)


def _joined(family: str, individual: str, separator: str = _SEPARATORS[0]) -> str:
    return individual and f"{family}{separator}{individual}"


def _rekeyed(source: Source, family: str, key: str, keys: Mapping[tuple[str, str], str]) -> Source:
    schema = source.schema.set(source.schema.get_field_index(key), pa.field(key, pa.string()))
    return _Rekeying({key: (key, family)}, keys).applied_to(source, schema)


@dataclass(frozen=True)
class _Rekeying(Rewrite):
    """`keys` are by FID and IID. Any other pair becomes FID_IID."""

    origins: Mapping[str, tuple[str, ...]]
    keys: Mapping[tuple[str, str], str]

    def columns(self, batch: pa.RecordBatch, names: list[str]) -> list[pa.Array]:
        (ids, id_rows), (families, family_rows) = (
            distinct(batch[n]) for n in self.origins[names[0]]
        )
        people = (
            (families[f] or "", ids[i] or "") for f, i in zip(family_rows, id_rows, strict=True)
        )
        return [pa.array([self.keys.get(each) or _joined(*each) for each in people], pa.string())]
