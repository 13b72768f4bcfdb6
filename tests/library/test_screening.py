"""The group Lasso against its optimality conditions, the Lasso and the `group-lasso` package."""

import numpy as np
import pyarrow as pa
import pytest
from group_lasso import GroupLasso
from scipy import linalg, sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from library.cohorts import GROUPS, fitted, frame, said, small
from tdg import GroupLassoScreen, InputError, TdgWarning, TensorDG, simulate

PLAIN = {"fit_intercept": False, "standardize": False}


def blocks(truth):
    masks = [(truth.cells == cell).all(axis=1) for cell in np.argwhere(truth.observed)]
    return [(truth.x[mask], truth.y[mask]) for mask in masks]


def gradient(truth, coef, intercept=0):
    pairs = zip(blocks(truth), coef, np.broadcast_to(intercept, len(coef)), strict=True)
    return np.array([2 * x.T @ (y - x @ b - a) for (x, y), b, a in pairs]) / len(truth.y)


def screened(truth, **options):
    return GroupLassoScreen(GROUPS, **options).fit(frame(truth), truth.y)


@pytest.mark.parametrize("rows", [8, 200])
@pytest.mark.parametrize("intercept", [True, False])
def test_solution_meets_the_optimality_conditions(rows, intercept):
    truth = small(features=60, sparsity=5, rows=rows, correlation=0.6, imbalance=0.5)
    fit = screened(truth, alpha=0.03, fit_intercept=intercept, standardize=False, tol=1e-13)
    pull, norms = gradient(truth, fit.coef_, fit.intercept_), np.linalg.norm(fit.coef_, axis=0)
    active = norms > 0
    assert active.any()
    np.testing.assert_allclose(
        pull[:, active], 0.03 * fit.coef_[:, active] / norms[active], atol=1e-7
    )
    assert np.linalg.norm(pull[:, ~active], axis=0).max(initial=0) <= 0.03


def test_lambda_max_is_the_least_penalty_that_gives_zero():
    truth = small()
    largest = np.linalg.norm(gradient(truth, np.zeros((21, 5))), axis=0).max()
    with pytest.warns(TdgWarning, match="No feature was selected"):
        assert not screened(truth, alpha=1.001 * largest, **PLAIN).coef_.any()
    assert screened(truth, alpha=0.99 * largest, **PLAIN).coef_.any()


def test_one_cell_is_the_lasso():
    truth = small(levels=(1, 1), ranks=(1, 1, 1), features=80, sparsity=4)
    lasso = Lasso(0.1, tol=1e-12, max_iter=100_000).fit(truth.x, truth.y)
    fit = screened(truth, alpha=0.2, standardize=False, tol=1e-14)
    np.testing.assert_allclose(fit.coef_[0], lasso.coef_, atol=1e-6)
    assert fit.intercept_[0] == pytest.approx(lasso.intercept_, abs=1e-6)


def test_both_solvers_and_the_package_on_the_whole_design_agree():
    truth = small(levels=(3, 2), features=12, sparsity=3, rows=15)
    own, other = (screened(truth, alpha=0.3, solver=s, **PLAIN) for s in ("block", "group-lasso"))
    package = GroupLasso(
        np.tile(np.arange(12), 6), 0.3 / 4, 0, 5_000, 1e-10, "none", fit_intercept=False,
        supress_warning=True, random_state=0,
    ).fit(linalg.block_diag(*(x for x, _ in blocks(truth))), truth.y)  # fmt: skip
    assert 0 < own.support_.sum() < 12
    np.testing.assert_allclose(other.coef_, own.coef_, atol=1e-4)
    np.testing.assert_allclose(package.coef_.reshape(6, 12), own.coef_, atol=1e-4)


def test_default_penalty_finds_20_true_features_among_2000():
    truth = simulate(features=2_000, rows=150, sparsity=20)
    real, found = truth.coef.any(axis=(1, 2)), screened(truth).support_
    assert found[real].all()
    assert found[~real].sum() <= 5


def test_default_penalty_keeps_nothing_of_noise_in_unequal_cells():
    truth = small(features=300, imbalance=1.0)
    noise = np.random.default_rng(0).standard_normal(len(truth.y)) * (1 + truth.cells[:, 0])
    model = TensorDG(GROUPS).fit(frame(truth), noise)
    assert not model.summary_["selected"]
    assert "the support is empty" in said(model)


def test_cross_validation_keeps_the_true_features():
    truth = small(features=60, sparsity=4)
    assert screened(truth, alpha="cv").support_[truth.coef.any(axis=(1, 2))].all()


def test_a_support_too_large_for_the_cells_is_cut_and_reported():
    model = fitted(small(features=80, rows=20), "spectral", alpha=0.001, cv=0)
    assert model.support_.sum() == 14
    assert "more than the cells can carry" in said(model)


def test_screening_is_on_by_default_only_for_small_cells():
    assert fitted(small(features=10), "pooled", cv=0).summary_["alpha"] is None
    assert fitted(small(features=60, sparsity=4), "pooled", cv=0).summary_["alpha"] > 0


def test_warns_when_it_stops_early():
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        screened(small(features=60, correlation=0.9), alpha=0.001, max_iter=3)


def test_a_warm_start_reaches_the_same_solution_sooner():
    truth = small(features=100, sparsity=5, correlation=0.7)
    cold = screened(truth, alpha=0.049)
    warm = screened(truth, alpha=0.05, warm_start=True).set_params(alpha=0.049)
    warm.fit(frame(truth), truth.y)
    np.testing.assert_allclose(warm.coef_, cold.coef_, atol=1e-4)
    assert warm.n_iter_ < cold.n_iter_


def test_weight_two_is_a_duplicated_row():
    truth = small(features=60, sparsity=4)
    weight = np.random.default_rng(0).integers(1, 3, len(truth.y))
    rows = np.repeat(np.arange(len(weight)), weight)
    weighted = GroupLassoScreen(GROUPS, tol=1e-14).fit(frame(truth), truth.y, weight)
    repeated = GroupLassoScreen(GROUPS, tol=1e-14).fit(frame(truth).iloc[rows], truth.y[rows])
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-6)


def test_sparse_input_gives_the_dense_result():
    truth = small(features=60, sparsity=4)
    x = np.column_stack([truth.cells, truth.x * (np.abs(truth.x) > 1)])
    dense, thin = (GroupLassoScreen([0, 1]).fit(m, truth.y) for m in (x, sparse.csc_array(x)))
    np.testing.assert_allclose(thin.coef_, dense.coef_, atol=1e-8)
    assert sparse.issparse(thin.transform(sparse.csr_array(x)))


@pytest.mark.parametrize("rows", [30, 200])
@pytest.mark.parametrize("large", [False, True])
def test_every_point_of_a_path_meets_the_optimality_conditions(rows, large, monkeypatch):
    if large:  # as if the working set were: single precision, and a few cells at a time
        monkeypatch.setattr("tdg.screening.working_set._LARGE", 0)
    truth = small(features=200, sparsity=5, rows=rows, correlation=0.5, imbalance=0.3)
    screen = GroupLassoScreen(GROUPS, tol=1e-12, **PLAIN)
    alphas, coefs, gaps = screen.path(frame(truth), truth.y, alphas=[0.015, 0.5, 0.03, 0.1, 0.02])
    assert alphas.tolist() == [0.5, 0.1, 0.03, 0.02, 0.015]
    assert gaps.max() <= 1e-12
    assert coefs[..., -1].any(axis=0).sum() > 40
    for alpha, coef in zip(alphas, np.moveaxis(coefs, -1, 0), strict=True):
        pull, norms = gradient(truth, coef), np.linalg.norm(coef, axis=0)
        active = norms > 0
        np.testing.assert_allclose(
            pull[:, active], alpha * coef[:, active] / norms[active], atol=1e-7
        )
        assert np.linalg.norm(pull[:, ~active], axis=0).max(initial=0) <= alpha


def test_a_path_starts_empty_and_agrees_with_single_fits():
    truth = small(features=60, sparsity=4)
    x, screen = (
        frame(truth).assign(x1=lambda f: 100 * f.x1 + 7),
        GroupLassoScreen(GROUPS, tol=1e-13),
    )
    alphas, coefs, _ = screen.path(x, truth.y, alphas=4)
    assert not hasattr(screen, "coef_")
    assert np.abs(coefs[..., 0]).max() < 1e-12
    assert alphas[-1] == pytest.approx(alphas[0] / 10)
    single = screen.set_params(alpha=alphas[-1]).fit(x, truth.y)
    np.testing.assert_allclose(coefs[..., -1], single.coef_, atol=1e-6)


@pytest.mark.parametrize("alphas", [0, 0.1, [], [0.1, -1], [np.nan], "cv", [[0.1]]])
def test_a_path_refuses_what_are_no_penalties(alphas):
    with pytest.raises(InputError, match="list of positive penalties"):
        GroupLassoScreen(GROUPS).path(frame(small()), small().y, alphas=alphas)


def test_copies_of_a_feature_share_its_coefficients():
    truth = small(features=60, sparsity=4)
    x, screen = frame(truth), GroupLassoScreen(GROUPS, 0.05, tol=1e-12)
    once = screen.fit(x, truth.y).coef_
    twice = screen.fit(x.join(x[truth.features].add_prefix("copy ")), truth.y).coef_
    np.testing.assert_allclose(twice[:, :60] + twice[:, 60:], once, atol=1e-6)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_a_matrix_read_in_place_gives_what_a_table_gives(offset):
    truth = small(features=60, sparsity=4, imbalance=0.5)
    order = np.random.default_rng(0).permutation(len(truth.y))
    x, y = frame(truth).iloc[order], truth.y[order]
    x = x.assign(x1=x.x1 + offset, x2=0.0, x3=x.x3 * (x.g1 == 1), g2=x.g2.where(order != 5))
    with pytest.warns(TdgWarning):
        matrix, table = (
            GroupLassoScreen(GROUPS, tol=1e-13).fit(rows, y)
            for rows in (x, pa.Table.from_pandas(x, preserve_index=False))
        )
    assert matrix.alpha_ == pytest.approx(table.alpha_)
    np.testing.assert_allclose(matrix.coef_, table.coef_, atol=1e-7)
