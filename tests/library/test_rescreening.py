"""The spike-and-slab screen against exact normal algebra and planted supports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from library.cohorts import GROUPS, fitted, frame, small
from tdg import InputError, TensorDG, simulate
from tdg.design.scaling import pooled_scaling
from tdg.evaluation import adge
from tdg.screening import proxies
from tdg.screening.cavity import Cavity, CellRegressions, Sites
from tdg.screening.group_lasso import Problem
from tdg.screening.slab import Slab
from tdg.settings import Columns, Settings
from tdg.stages.ingest import ingest
from tdg.table.source import from_table


def real(truth):
    return truth.coef.reshape(len(truth.coef), -1).any(axis=1)


def test_the_slab_agrees_with_the_dense_normal_density():
    rng = np.random.default_rng(0)
    cells = np.argwhere(rng.random((4, 3)) < 0.8)
    root = rng.normal(size=(5, 5))
    slab = Slab(root @ root.T, 0.3, (rng.normal(size=(4, 2)), rng.normal(size=(3, 2))))
    z = np.array([[1, *np.kron(slab.factors[0][i], slab.factors[1][j])] for i, j in cells])
    prior = z @ slab.covariance @ z.T + 0.3 * np.eye(len(z))
    precision, seen = rng.uniform(1, 9, len(z)), rng.normal(size=len(z))
    noise, score = np.diag(1 / precision), (precision * seen)[:, None]
    found = slab.posterior(cells, Cavity(precision[:, None], score))
    densities = [stats.multivariate_normal(cov=c).logpdf(seen) for c in (prior + noise, noise)]
    gain = prior @ np.linalg.inv(prior + noise)
    np.testing.assert_allclose(found.log_bayes, densities[0] - densities[1])
    np.testing.assert_allclose(slab.log_bayes(cells, precision, score), found.log_bayes)
    np.testing.assert_allclose(found.slopes[:, 0], gain @ seen)
    np.testing.assert_allclose(found.variance[:, 0], np.diagonal(prior - gain @ prior))


@pytest.mark.parametrize("rows", [4, 12])
def test_cavities_integrate_the_other_slopes_out(rows):
    truth = small(levels=(1, 1), ranks=(1, 1, 1), features=7, rows=rows, correlation=0.7)
    design = ingest(
        Settings(), from_table(truth.table()), Columns(groups=GROUPS, response="y")
    ).design
    problem = Problem(design, pooled_scaling(design, False, False), np.ones(1, bool))
    mean, variance = np.random.default_rng(0).uniform(0.2, 2, (2, 6))

    def naive(column, without):
        others = np.delete(np.arange(6), without)
        x, own = truth.x[:, others], truth.x[:, column]
        solved = np.linalg.solve(0.5 * np.eye(rows) + x * variance[others] @ x.T, own)
        return solved @ own, solved @ (truth.y - x @ mean[others])

    sites, noise = Sites(mean[None], variance[None]), np.array([0.5])
    cavity = CellRegressions(problem, np.arange(6)).given(sites, noise).cavity
    np.testing.assert_allclose(
        np.vstack([*vars(cavity).values()]).T, [naive(j, j) for j in range(6)]
    )
    sets = proxies.Proxies(np.arange(6), np.array([2, 6]), np.array([2, 5]), np.zeros(2))
    cavity = proxies.in_place_of(problem, sets, sites, noise)
    np.testing.assert_allclose(np.vstack([*vars(cavity).values()]).T, [naive(2, 2), naive(6, 5)])


def test_finds_features_that_the_group_lasso_cannot_see():
    truth = simulate(features=1_000, sparsity=20, rows=20, seed=50)
    assert fitted(truth, "spectral", cv=0).support_.sum() < 5
    model = fitted(truth, cv=3)
    assert (model.inclusion_[real(truth)] > 0.5).sum() >= 18
    assert (model.inclusion_[~real(truth)] > 0.5).sum() <= 1
    assert adge(model.coef_, truth.coef, truth.observed) < 0.8


def test_a_shuffled_response_leaves_the_support_nearly_empty():
    truth, sizes = small(features=700, sparsity=5, rows=20), []
    for seed in range(6):
        shuffled = replace(truth, y=np.random.default_rng(seed).permutation(truth.y))
        sizes.append(fitted(shuffled, cv=2).support_.sum())
    assert np.mean(sizes) <= 1


def test_duplicates_form_a_set_of_which_one_is_real(tmp_path):
    truth = small(features=80, sparsity=4)
    first = f"x{np.flatnonzero(real(truth))[0] + 1}"
    x = frame(truth).assign(copy=lambda x: x[first], negated=lambda x: 3 - x[first])
    TensorDG(GROUPS, cv=2).fit(x, truth.y).save(tmp_path)
    table = pd.read_parquet(tmp_path / "features.parquet").set_index("term")
    members = table[table.set == table.set[first]]
    assert {*members.index} == {first, "copy", "negated"}
    np.testing.assert_allclose(members.inclusion, 1 / 3, atol=0.01)
    assert members.selected.sum() == 1
    assert table.selected.sum() == 4


@pytest.mark.parametrize(
    "options",
    [
        {"levels": (12,), "ranks": (2, 2), "rows": 25},
        {"levels": (3, 3, 3), "ranks": (3, 2, 2, 2), "rows": 15},
        {"imbalance": 1.2, "noise_df": 3},
        {"correlation": 0.8, "rows": 60},
        {"common": 0.9, "rows": 25},
        {"noise": 0.0},
        {"levels": (50, 50), "body": 50, "rows": 3},
    ],
    ids=str,
)
def test_finds_the_support_of_any_design(options):
    truth = small(features=120, sparsity=4, **options)
    weight = np.random.default_rng(0).uniform(0.5, 2, len(truth.y))
    model = TensorDG(truth.groups, "additive", cv=0).fit(frame(truth), truth.y, weight)
    size = np.sqrt(np.square(truth.coef[:, truth.observed]).mean(axis=1))
    assert (model.inclusion_[size > 0.2] > 0.9).all()
    assert (model.inclusion_[size == 0] < 0.5).all()


def test_finds_a_category_and_the_same_in_a_sparse_matrix():
    truth = small(features=80, sparsity=3)
    soil = np.random.default_rng(0).choice(
        ["clay", "loam", "sand"], len(truth.y), p=[0.5, 0.3, 0.2]
    )
    y = truth.y + (soil == "sand") * truth.cells[:, 0]
    model = TensorDG(GROUPS, "additive", cv=0).fit(frame(truth).assign(soil=soil), y)
    assert dict(zip(model.terms_, model.inclusion_.round(), strict=True))["soil=sand"] == 1
    matrix = np.column_stack([truth.cells, truth.x, soil == "loam", soil == "sand"])
    thin = TensorDG([0, 1], "additive", cv=0).fit(sparse.csr_array(matrix), y)
    np.testing.assert_allclose(thin.inclusion_, model.inclusion_, atol=1e-6)


def test_the_papers_screening_has_no_probabilities():
    truth = small(features=60, sparsity=4)
    for model in (fitted(truth, "spectral", cv=0), fitted(truth, "additive", alpha=0.1, cv=0)):
        assert np.isnan(model.inclusion_).all()


def test_large_cells_keep_every_feature_and_still_get_probabilities():
    truth = small(features=10, sparsity=4)
    model = fitted(truth, "additive", cv=0)
    assert model.support_.all()
    assert model.inclusion_[real(truth)].min() > 0.99
    assert model.inclusion_[~real(truth)].mean() < 0.25


def test_simulate_divides_a_slopes_variance_as_asked():
    coef = simulate(features=400, levels=(20, 20), rows=1, common=0.6, unshared=0.4).coef
    assert coef.var(axis=(1, 2)).mean() / np.mean(coef**2) == pytest.approx(0.4, abs=0.05)
    sizes = np.sort(np.abs(simulate(features=400, rows=1, common=1, decay=1).coef[:, 0, 0]))
    assert np.square(sizes[-20:]).sum() > 0.8 * np.square(sizes).sum()
    with pytest.raises(InputError, match="at most 1 together"):
        simulate(common=0.6, unshared=0.6)
