"""Every pair of settings, held to a planted truth and to what must not change an answer.

To add a setting, add a line to `SETTINGS`. If tdg refuses it beside another, add that to `REFUSED`.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

from tdg import InputError, TensorDG, load


def table_of_levels(study):
    """Two features that say nothing, of the first group column's levels and of the new one."""
    levels = np.arange(study.shape[0] + 1)
    return pd.DataFrame(
        {study.column("g0"): study.label(levels), "f": levels**2 % 5, "h": levels % 2}
    )


def first_column(study):
    return [study.column("g0")]


# The first value of each is the plain one. A name that `Study` does not interpret is a parameter of
# `TensorDG`, and a function among its values is called with the `Study` to give the parameter.
SETTINGS = {
    "family": ["gaussian", "logged", "binomial", "poisson"],
    "size": [False, True],
    "weights": [None, "survey", "frequency"],
    "nonlinear": ["none", "splines", "boosted"],
    "subject": [False, True],
    "second_table": [False, True],
    "subject_effects": [False, True],
    "sparse": [False, True],
    "groups": [2, 1, 3],
    "method": ["auto", "dense"],
    "cell_features": [None, table_of_levels],
    "ordered": [None, first_column],
    "new_levels": ["error", "predict"],
}
REFUSED = [
    ({"family": "gaussian", "size": True}, "'exposure' needs the family"),
    ({"family": "logged", "size": True}, "'exposure' needs the family"),
    ({"second_table": True, "subject": False}, "subject"),
    ({"subject_effects": True, "subject": False}, "'subject_effects' needs 'subject'"),
    ({"sparse": True, "nonlinear": "splines"}, "'nonlinear' needs dense"),
    ({"sparse": True, "nonlinear": "boosted"}, "'nonlinear' needs dense"),
]
INTERPRETED = {"family", "size", "weights", "subject", "second_table", "sparse", "groups"}
PLAIN = {name: values[0] for name, values in SETTINGS.items()}
SHAPES = {1: (5,), 2: (4, 3), 3: (4, 2, 2)}
ROWS, SUBJECTS, NEW_LEVEL = 1_500, 300, 0  # known levels count from 1, so the new one sorts first


def is_refused(case):
    return any(all(case.get(k, ...) == v for k, v in pair.items()) for pair, _ in REFUSED)


def every_pair():
    """A few cases in which every two values that go together meet, chosen greedily."""

    def pairs(case):
        return set(combinations(case.items(), 2))

    rng = np.random.default_rng(0)
    cases = [{k: v[rng.integers(len(v))] for k, v in SETTINGS.items()} for _ in range(3_000)]
    cases, chosen = [case for case in cases if not is_refused(case)], []
    left = set().union(*map(pairs, cases))
    while left:
        chosen.append(max(cases, key=lambda case: len(pairs(case) & left)))
        left -= pairs(chosen[-1])
    return chosen


def name_of(case):
    """Short, as pytest shows a number in place of a long name."""
    changed = {k: v for k, v in case.items() if v != PLAIN[k]}
    words = (
        v if isinstance(v, str) else f"{k}={v}" if k == "groups" else k for k, v in changed.items()
    )
    return "-".join(words) or "plain"


CASES = {name_of(case): case for case in every_pair()}


@dataclass(frozen=True)
class Study:
    """One case's planted truth, and how its rows are written down for tdg.

    The features are x, u, and z, which belongs to the subject. With `disguised`, the levels have
    other names, and the features, the response and the exposure have other units and origins.
    """

    case: dict
    disguised: bool = False

    @property
    def shape(self):
        return SHAPES[self.case["groups"]]

    @property
    def groups(self):
        return [f"g{t}" for t in range(len(self.shape))]

    @property
    def subjects(self):
        """Each subject's feature z, and its effect."""
        z, effect = np.random.default_rng(1).standard_normal((2, SUBJECTS))
        return z, 0.1 * effect * self.case["subject"]

    def mean(self, rows, effect=0.0):
        """A row's planted mean with its subject's `effect`, per trial or unit of exposure."""
        rng, eta = np.random.default_rng(2), 0.4 * rows.z - 0.3 + effect
        for name, size in zip(self.groups, self.shape, strict=True):
            level, slope = rng.normal(0, [[0.4], [0.1]], (2, size + 1))[:, rows[name]]
            eta = eta + level + (0.5 / len(self.shape) + slope) * rows.x
        eta = np.asarray(eta + (self.case["nonlinear"] != "none") * 0.7 * np.cos(2 * rows.u))
        inverse = {"gaussian": np.asarray, "binomial": special.expit}
        return inverse.get(self.case["family"], np.exp)(eta)

    def draw(self, count, seed, **levels):
        """Rows with a response y, a size n and a weight w. Both grow with x, so they matter."""
        rng = np.random.default_rng(seed)
        sizes = zip(self.groups, self.shape, strict=True)
        rows = pd.DataFrame({name: 1 + rng.integers(size, size=count) for name, size in sizes})
        rows = rows.assign(**levels, who=rng.integers(SUBJECTS, size=count))
        rows["x"], rows["u"] = rng.uniform(-1.7, 1.7, (2, count))
        rows["z"], effect = (values[rows.who] for values in self.subjects)
        rows["n"] = rng.integers(2, 5, count) * (1 + 3 * (rows.x > 0)) if self.case["size"] else 1
        rows["w"] = 1.0
        if self.case["weights"] == "survey":
            rows["w"] = 700 * rng.lognormal(0.4 * rows.x, 0.2)
        rows["y"] = self._responses(rows, effect, rng)
        if self.case["weights"] == "frequency":  # some rows are drawn again, and equal ones merged
            again = rows[rows.x > 0].copy()
            again["y"] = self._responses(again, effect[rows.x > 0], rng)
            both = pd.concat([rows, again])
            rows = both.groupby([c for c in both if c != "w"], as_index=False, sort=False).w.sum()
        return rows

    def _responses(self, rows, effect, rng):
        mean, family = self.mean(rows, effect), self.case["family"]
        if family == "binomial":
            return rng.binomial(rows.n, mean)
        if family == "poisson":
            return rng.poisson(rows.n * mean)
        # Measurements are rounded, so that some agree and can be counted.
        noise = 0.5 * rng.standard_normal(len(rows))
        if family == "logged":
            return np.exp((np.log(mean) + noise - 0.5**2 / 2).round(1))
        return (mean + noise).round(1)

    @property
    def training(self):
        """With several group columns, the last cell has no rows."""
        rows = self.draw(ROWS, 3)
        return rows[(rows[self.groups] != list(self.shape)).any(axis=1) | (len(self.shape) == 1)]

    @property
    def is_reversed(self):
        """A disguise reverses the levels, unless they are periods: a forecast has a direction."""
        return self.disguised and not self.case["ordered"]

    def label(self, level):
        return 100 + (-7 if self.is_reversed else 7) * level if self.disguised else level

    @property
    def units(self):
        """The origin and the unit of the response, and the unit of its size."""
        changed = {"gaussian": (1e4, 1e-3, 1), "logged": (0, 1e6, 1), "poisson": (0, 1, 1e9)}
        origin, unit, of_size = changed.get(self.case["family"], (0, 1, 1))
        return (origin, unit, of_size if self.case["size"] else 1) if self.disguised else (0, 1, 1)

    def _z(self, z):
        return 1e5 * z if self.disguised else z

    def table(self, rows):
        """X, as a frame or as a sparse matrix."""
        rows = rows.assign(**{name: self.label(rows[name]) for name in self.groups})
        rows = rows.assign(z=self._z(rows.z), n=rows.n * self.units[2])
        if self.disguised:
            rows = rows.assign(x=50 + 1e-2 * rows.x, u=1e4 * rows.u - 1e5)
        table = rows[self.columns]
        return sparse.csr_array(table.to_numpy(float)) if self.case["sparse"] else table

    @property
    def columns(self):
        case = self.case
        optional = {"who": case["subject"], "n": case["size"], "z": not case["second_table"]}
        return [*self.groups, "x", "u", *(name for name, used in optional.items() if used)]

    def column(self, name):
        """As tdg names it: a matrix's columns are x0, x1 and so on."""
        return f"x{self.columns.index(name)}" if self.case["sparse"] else name

    def data(self, rows):
        """The arguments of `fit` and `transfer`."""
        origin, unit, _ = self.units
        weights = rows.w.to_numpy() if self.case["weights"] else None
        return self.table(rows), origin + unit * rows.y.to_numpy(), weights

    def fit(self, rows):
        case, family = self.case, self.case["family"]
        options = {
            k: v(self) if callable(v) else v for k, v in case.items() if k not in INTERPRETED
        }
        options |= {"log_response": True} if family == "logged" else {"family": family}
        if case["size"]:
            options["trials" if family == "binomial" else "exposure"] = self.column("n")
        if case["subject"]:
            options["subject"] = self.column("who")
        if case["second_table"]:
            key, z = options.get("subject", "who"), self._z(self.subjects[0])
            options["subject_features"] = pd.DataFrame({key: range(SUBJECTS), "z": z})
        groups, weighting = list(map(self.column, self.groups)), case["weights"] or "auto"
        return TensorDG(groups, cv=2, weighting=weighting, **options).fit(*self.data(rows))

    def predictions(self, model, rows):
        """Predictions and their bounds in the plain units, with a count for the row's size."""
        origin, unit, _ = self.units
        table = self.table(rows)
        return (np.array([model.predict(table), *model.predict_interval(table)]) - origin) / unit

    def means(self, model, **options):
        """`cell_means` in the plain units and the planted order of the levels."""
        origin, unit, of_size = self.units
        found = model.cell_means(**options)
        found = found.rename(columns={self.column(name): name for name in self.groups})
        found[["mean", "lower", "upper"]] -= origin
        found[["mean", "lower", "upper", "std_error"]] *= of_size / unit
        return found[::-1].reset_index(drop=True) if self.is_reversed else found

    def true_means(self, cells):
        """Those of the `cells`, a frame, over the training rows by their weights and sizes."""
        rows = self.training
        each = (self.mean(rows.assign(**cell)) for cell in cells[self.groups].to_dict("records"))
        return np.array([np.average(mean, weights=rows.w * rows.n) for mean in each])


@cache
def fitted(name):
    study = Study(CASES[name])
    return study, study.fit(study.training)


def quick(every):
    """The cases, of which all but one in `every` are slow."""
    marks = [() if i % every == 0 else pytest.mark.slow for i in range(len(CASES))]
    return [pytest.param(name, marks=mark) for name, mark in zip(CASES, marks, strict=True)]


def assert_covered(study, means):
    """Each mean is within four standard errors of the truth. Cells with rows have small errors."""
    truth = study.true_means(means)
    assert (np.abs(means["mean"] - truth) < 4 * means.std_error).all()
    scale = 1.0 if study.case["family"] in ("gaussian", "binomial") else truth
    assert (means.std_error / scale)[means.status == "observed"].max() < 0.2


def test_every_pair_of_values_is_a_case_or_is_refused():
    for one, other in combinations(SETTINGS, 2):
        for values in product(SETTINGS[one], SETTINGS[other]):
            pair = dict(zip((one, other), values, strict=True))
            assert is_refused(pair) or any(case | pair == case for case in CASES.values()), pair


@pytest.mark.parametrize(("pair", "message"), REFUSED, ids=[name_of(p) for p, _ in REFUSED])
def test_a_pair_that_cannot_work_is_refused_by_name(pair, message):
    study = Study(PLAIN | pair)
    with pytest.raises(InputError, match=message):
        study.fit(study.training)


@pytest.mark.parametrize("name", CASES)
def test_predictions_and_intervals_hold_the_truth_and_survive_saving(name, tmp_path):
    (study, model), family = fitted(name), CASES[name]["family"]
    rows = study.draw(2_000, 4)
    found = value, lower, upper = study.predictions(model, rows)
    truth = study.mean(rows, study.subjects[1][rows.who] * study.case["subject_effects"])
    size = rows.n if family == "poisson" else 1
    assert np.mean((value / size - truth) ** 2) < 0.2 * truth.var()
    assert np.mean(value / size) == pytest.approx(truth.mean(), abs=0.1 * truth.std())
    held = truth if family == "binomial" else rows.y
    assert np.mean((lower <= held) & (held <= upper)) > 0.88
    assert np.mean(upper - lower) < 6 * np.std(held - value) + 0.2 * truth.std()
    model.save(tmp_path)
    again = load(tmp_path).set_params(subject_features=model.subject_features)
    np.testing.assert_array_equal(study.predictions(again, rows), found)
    pd.testing.assert_frame_equal(again.cell_means(), model.cell_means())


@pytest.mark.parametrize("name", CASES)
def test_means_and_contrasts_hold_the_truth(name):
    study, model = fitted(name)
    means = study.means(model)
    assert_covered(study, means)
    if not study.case["weights"]:  # else the weights are no column of X
        over = study.means(model, over=study.table(study.training))
        np.testing.assert_allclose(over["mean"], means["mean"], atol=0.1 * means.std_error.min())
    column, truth = study.column("g0"), study.true_means(means)
    found = model.contrast({column: 4}, {column: 1}).iloc[0]
    fourth, first = means.g0 == 4, means.g0 == 1
    assert found.estimate == pytest.approx(
        means["mean"][fourth].mean() - means["mean"][first].mean()
    )
    assert abs(found.estimate - truth[fourth].mean() + truth[first].mean()) < 4 * found.std_error


@pytest.mark.parametrize("name", CASES)
def test_transfer_finds_a_new_level_and_moves_no_other_cell(name):
    study, model = fitted(name)
    rows = study.draw(200, 5, **dict.fromkeys(study.groups, 1) | {"g0": NEW_LEVEL})
    adapted = model.transfer(*study.data(rows))
    means = study.means(adapted)
    assert_covered(study, means[means.g0 == NEW_LEVEL])
    old = study.draw(200, 6)
    np.testing.assert_allclose(study.predictions(adapted, old), study.predictions(model, old))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_transfer_agrees_with_a_refit(name):
    study, model = fitted(name)
    rows = study.draw(200, 5, **dict.fromkeys(study.groups, 1) | {"g0": NEW_LEVEL})
    ours = study.means(model.transfer(*study.data(rows)))
    refit = study.means(study.fit(pd.concat([study.training, rows])))
    is_inside = (ours.lower <= refit["mean"]) & (refit["mean"] <= ours.upper)
    assert is_inside[ours.g0 == NEW_LEVEL].all()


@pytest.mark.parametrize("name", quick(every=3))
def test_row_order_names_units_and_origins_change_nothing(name):
    study, model = fitted(name)
    other, rows = replace(study, disguised=True), study.draw(300, 4)
    again = other.fit(study.training.sample(frac=1, random_state=0))
    tolerance = {"rtol": 1e-3, "atol": 1e-3}
    found, expected = other.predictions(again, rows), study.predictions(model, rows)
    if study.case["family"] == "poisson":  # bounds are whole, so rounding can move one by a count
        np.testing.assert_allclose(found[1:], expected[1:], atol=1)
        found, expected = found[0], expected[0]
    np.testing.assert_allclose(found, expected, **tolerance)
    found, expected = other.means(again), study.means(model)
    np.testing.assert_allclose(found["mean"], expected["mean"], **tolerance)
    # An error that is shared between cells is stored as random draws.
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.02)


def split_up(study, rows):
    """The same information in more rows: counted rows one by one, and each size in two parts."""
    if study.case["weights"] == "frequency":
        rows = rows.loc[rows.index.repeat(rows.w.astype(int))].assign(w=1.0)
    if not study.case["size"]:
        return rows
    rng, half = np.random.default_rng(0), rows.n // 2
    if study.case["family"] == "binomial":
        y = rng.hypergeometric(rows.y, rows.n - rows.y, half)
    else:
        y = rng.binomial(rows.y, half / rows.n)
    return pd.concat([rows.assign(n=half, y=y), rows.assign(n=rows.n - half, y=rows.y - y)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n, case in CASES.items() if case["size"] or case["weights"] == "frequency"]
)
def test_rows_give_the_same_means_whether_or_not_they_are_added_up(name):
    study, model = fitted(name)
    ours, theirs = study.means(model), study.means(study.fit(split_up(study, study.training)))
    # Folds see other rows, so the fits differ by a part of their error, and trees by all of it.
    most = 1.5 if study.case["nonlinear"] == "boosted" else 0.5
    assert np.sqrt(np.mean(((ours["mean"] - theirs["mean"]) / ours.std_error) ** 2)) < most
    assert np.median(theirs.std_error / ours.std_error) == pytest.approx(1, abs=0.2)
