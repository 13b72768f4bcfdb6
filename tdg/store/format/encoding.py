"""The stored form of the recipe that turns rows into cells and features."""

from tdg.encode.cell_table import CellTable
from tdg.encode.derived import Derived, Spline
from tdg.encode.encoder import Category, Duplicates, Encoder
from tdg.encode.order import Order
from tdg.encode.outcome import Outcome
from tdg.encode.profile import Profiles
from tdg.store.format.schema import ARRAY, SCALAR, SCALARS, dict_of, record, tuple_of
from tdg.table.labels import Labels
from tdg.table.variants import Variants

LABELS = record(Labels, name=SCALAR, texts=SCALARS, kind=SCALAR, aliases=dict_of(SCALAR))
PROFILES = record(
    Profiles,
    names=SCALARS,
    kinds=SCALARS,
    quantiles=ARRAY,
    minimum=ARRAY,
    maximum=ARRAY,
    low=ARRAY,
    high=ARRAY,
    deviation=ARRAY,
    missing_share=ARRAY,
    correlated=ARRAY,
    correlation=ARRAY,
)
ENCODER = record(
    Encoder,
    groups=tuple_of(LABELS),
    response=SCALAR,
    weight=SCALAR,
    features=SCALARS,
    categories=dict_of(record(Category, labels=LABELS, reference=SCALAR)),
    widths=dict_of(SCALAR),
    # From format 2:
    kinds=dict_of(SCALAR),
    profiles=PROFILES,
    outcome=record(
        Outcome,
        family=SCALAR,
        log=SCALAR,
        size=SCALAR,
        labels=SCALARS,
        recode=dict_of(SCALAR),
        # From format 3:
        is_ratio=SCALAR,
        counted=SCALAR,
        weighting=SCALAR,
    ),
    derived=record(
        Derived,
        splines=tuple_of(record(Spline, column=SCALAR, knots=SCALARS)),
        boosters=SCALARS,
        # From format 3:
        origin=SCALARS,
        response=SCALARS,
        codes=tuple_of(SCALARS),
        variance=SCALAR,
    ),
    duplicates=record(Duplicates, columns=SCALARS, share=SCALAR, copies=SCALAR),
    variants=record(
        Variants, names=SCALARS, sites=SCALARS, counted=SCALARS, other=SCALARS, ploidy=SCALARS
    ),
    # From format 3:
    tables=tuple_of(
        record(
            CellTable,
            modes=SCALARS,
            keys=tuple_of(SCALARS),
            names=SCALARS,
            labels=tuple_of(SCALARS),
            values=ARRAY,
            centre=ARRAY,
            scale=ARRAY,
            is_merged=SCALAR,
        )
    ),
    orders=tuple_of(record(Order, mode=SCALAR, scale=SCALAR, labels=SCALARS)),
)
