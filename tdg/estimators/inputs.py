"""scikit-learn's X, y and sample_weight as a `Source`, for both estimators."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse
from sklearn.utils import check_array, check_random_state, column_or_1d

from tdg.errors import InputError, Note, TdgWarning
from tdg.read.options import ReadOptions
from tdg.settings import Columns, Settings
from tdg.table.frames import column_names, is_frame, open_data, to_arrow
from tdg.table.names import Header, free_name
from tdg.table.source import Source

RandomState = int | np.random.RandomState | None


def as_table(X: Any, least_rows: int = 1) -> Any:
    """A frame as it is; anything else as a two-dimensional array or a CSR matrix."""
    if is_frame(X):
        return X
    if not sparse.issparse(X) and not hasattr(X, "__array__"):
        mixed = np.asarray(X)
        X = np.asarray(X, dtype=object) if mixed.dtype.kind == "U" else mixed
    options = {"ensure_all_finite": False, "ensure_min_samples": least_rows}
    X = check_array(X, accept_sparse="csr", dtype=None, **options)
    return X.astype(np.float32) if X.dtype in (np.float16, bool) else X


def named(
    columns: Any, names: Sequence[str], role: str, joined: Sequence[str] = ()
) -> tuple[str, ...]:
    """One or several column names or positions, as names. Those `joined` on have no position."""
    if columns is None:
        return ()
    header, found = Header([*names, *(set(joined).difference(names) if joined else ())]), []
    for column in [columns] if isinstance(columns, str | int) else columns:
        if isinstance(column, str):
            found.append(header.find(column, role))
        elif isinstance(column, int | np.integer) and -len(names) <= column < len(names):
            found.append(names[int(column)])
        else:
            raise InputError(
                f"{column!r} ({role}) is no name or position among {len(names)} columns."
            )
    return tuple(found)


def _listed(columns: Any) -> list[Any]:
    """None, one or several column names or positions, as a list."""
    if columns is None:
        return []
    return [columns] if isinstance(columns, str | int) else list(columns)


def names_among(columns: Any) -> list[str]:
    """Of one or several column names or positions, the names."""
    return [column for column in _listed(columns) if isinstance(column, str)]


def without(columns: Any, names: Collection[str]) -> list[Any]:
    """One or several column names or positions, but for these `names`."""
    return [column for column in _listed(columns) if column not in names]


def ordered_of(ordered: Any, names: Sequence[str]) -> Any:
    """The setting `ordered` with positions as names, and stated orders as lists."""

    def name(column: Any) -> str:
        return column if isinstance(column, str) else named(column, names, "in 'ordered'")[0]

    if isinstance(ordered, Mapping):
        return {
            name(k): [] if v is None else np.asarray(v, object).tolist() for k, v in ordered.items()
        }
    return [
        ordered_of(one, names) if isinstance(one, Mapping) else name(one)
        for one in _listed(ordered)
    ]


def seed(random_state: Any) -> Any:
    """A plain seed from scikit-learn's `random_state`. None and a RandomState give a new one."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
    return int(random_state) if isinstance(random_state, np.integer) else random_state


def settings_of(estimator: Any, **fixed: Any) -> Settings:
    """The estimator's parameters that are `Settings`, checked."""
    given = {k: v for k, v in estimator.get_params().items() if k in Settings.model_fields}
    return Settings.checked(**given | fixed | {"random_state": seed(estimator.random_state)})


def missing_of(estimator: Any) -> tuple[str, ...]:
    """The estimator's `missing`, checked and written as a config has it."""
    return ReadOptions.checked(missing=estimator.missing).missing


def remember_columns(estimator: Any, X: Any) -> None:
    """Set `n_features_in_` and, for a frame, `feature_names_in_`, once a fit has succeeded."""
    estimator.n_features_in_ = X.shape[1]
    vars(estimator).pop("feature_names_in_", None)
    if is_frame(X):
        estimator.feature_names_in_ = np.array(column_names(X), dtype=object)


def known_columns(estimator: Any, X: Any) -> list[str]:
    """The names of X's columns after a fit: a frame's own, or else those of the fit, in order."""
    fitted = getattr(estimator, "feature_names_in_", None)
    if is_frame(X) and fitted is not None:
        return column_names(X)
    if X.shape[1] != estimator.n_features_in_:
        raise InputError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )
    return [f"x{j}" for j in range(X.shape[1])] if fitted is None else list(fitted)


def labelled(
    X: Any,
    y: Any,
    weight: Any,
    names: Sequence[str],
    groups: Any,
    categorical: Any,
    joined: Sequence[str] = (),
    **others: Any,
) -> tuple[Source, Columns]:
    """The rows with their response and weights, and the part that each column plays.

    The columns `joined` will be added to X's own.
    """
    if y is None:
        raise InputError("Fitting requires y to be passed, but the target y is None.")
    title = getattr(y, "name", None)
    if isinstance(title, str) and title in names:
        raise InputError(f"X holds the response {title!r}. Drop that column from X.")
    joined = [name for name in joined if name != title]  # y stands, and the join warns of it
    response = free_name(title if isinstance(title, str) and title else "y", [*names, *joined])
    extra = {response: vector(y, "y", X.shape[0])}
    if weight is not None:
        # Under its own name, a table to average over can have the same column.
        title, taken = getattr(weight, "name", None), [*names, *joined, response]
        title = title if isinstance(title, str) and title and title not in taken else "weight"
        extra[free_name(title, taken)] = vector(weight, "sample_weight", X.shape[0])
    columns = Columns.checked(
        groups=named(groups, names, "a group column", joined),
        categorical=named(categorical, names, "in 'categorical'", joined),
        response=response,
        weight=None if weight is None else list(extra)[-1],
        **others,
    )
    apart = [*columns.groups, *columns.categorical, *filter(None, [columns.size, columns.subject])]
    return open_data(X, names, apart, extra), columns


def vector(values: Any, name: str, rows: int) -> Any:
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        values = np.full(rows, values) if np.isscalar(values) else np.asarray(values)
        if name == "y" and values.shape[1:] == (2,):
            raise InputError(
                "y should be a 1d array, but has two columns. For successes and failures, give the "
                "successes as y, and the total as a column of X named in 'trials'."
            )
        values = to_arrow(column_or_1d(values, warn=True))
    if len(values) != rows:
        raise InputError(f"X has {rows:,} rows, but {name} has {len(values):,}.")
    return values


def warn(notes: Iterable[Note], stacklevel: int = 3) -> None:
    for note in notes:
        if note.warning:
            warnings.warn(note.text, TdgWarning, stacklevel=stacklevel)


def with_input_tags(tags: Any) -> Any:
    accepts = tags.input_tags
    accepts.allow_nan = accepts.sparse = accepts.string = accepts.categorical = True
    tags.target_tags.required = True
    return tags
