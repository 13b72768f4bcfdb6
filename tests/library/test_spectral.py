"""The paper's estimator against planted tensors and a line-by-line transcription."""

import numpy as np
import pytest

from library.cohorts import GROUPS, fitted, frame, only, said, small
from tdg import InputError, TensorDG, simulate
from tdg.evaluation import adge


def transcription(truth, arms, body, ranks=None):
    """Algorithms 1 and 2 for q = 2, with all rows in every step and unit noise in λ_t."""
    p, *levels = truth.coef.shape
    observed = [tuple(cell) for cell in np.argwhere(truth.observed)]
    beta, covariance, n = {}, {}, len(truth.y) / len(observed)
    for g in observed:
        rows = (truth.cells == g).all(axis=1)
        x, y = truth.x[rows], truth.y[rows]
        beta[g] = np.linalg.inv(x.T @ x) @ x.T @ y
        covariance[g] = np.linalg.inv(x.T @ x) * np.sum((y - x @ beta[g]) ** 2) / (len(y) - p)

    def cell(t, level, other):
        return (level, other) if t == 1 else (other, level)

    def stack(t, others, own):
        return np.vstack([np.column_stack([beta[cell(t, i, j)] for i in own]) for j in others])

    def leading(theta, t, constant, pooled):
        values, vectors = np.linalg.eigh(theta)
        size = np.linalg.norm(theta, 2) * (len(theta) + np.log(n))
        rank = ranks[t] if ranks else np.sum(values >= constant * np.sqrt(size / (n * pooled)))
        return vectors[:, ::-1][:, :rank]

    b0 = np.array([beta[g] for g in observed])
    v = [leading((b0.T @ b0 - sum(covariance.values())) / len(b0), 0, 0.5, len(b0))]
    gammas = [np.linalg.inv(v[0].T @ b0.T @ b0 @ v[0]) @ (b0 @ v[0]).T @ b0]
    for t in (1, 2):
        c = range(max(arms, body))
        b = stack(t, c, range(body))
        bias = [sum(np.trace(covariance[cell(t, i, j)]) for j in c) for i in range(body)]
        v.append(leading((b.T @ b - np.diag(bias)) / len(c), t, 1, len(c)))
        joint, arm = stack(t, range(arms), range(body)), stack(t, range(arms), range(levels[t - 1]))
        gammas.append(np.linalg.inv(v[t].T @ joint.T @ joint @ v[t]) @ (joint @ v[t]).T @ arm)
    block = np.array([[beta[i, j] for j in range(body)] for i in range(body)])
    core = np.einsum("jki,ia,jb,kc->abc", block, *v)
    return np.einsum("abc,ai,bj,ck->ijk", core, *gammas)


@pytest.mark.parametrize(("arms", "body"), [(4, 4), (3, 5), (5, 3)])
@pytest.mark.parametrize("ranks", [None, (3, 2, 2)])
def test_agrees_with_a_transcription_of_the_paper(arms, body, ranks):
    truth = simulate(features=12, levels=(7, 7), ranks=(4, 2, 2), rows=400, arms=arms, body=body)
    layout = {
        "body": {name: range(1, body + 1) for name in GROUPS},
        "arms": {name: range(1, arms + 1) for name in GROUPS},
    }
    model = fitted(
        truth, "spectral", ranks=ranks, fit_intercept=False, standardize=False, cv=0, **layout
    )
    np.testing.assert_allclose(model.coef_, transcription(truth, arms, body, ranks), atol=1e-10)


@pytest.mark.parametrize("levels", [(6, 5), (5, 4, 4)])
@pytest.mark.parametrize("method", ["spectral", "refined", "auto"])
@pytest.mark.parametrize("intercept", [True, False])
def test_recovers_a_noise_free_tensor(levels, method, intercept):
    ranks = (3, *[2] * len(levels))
    truth = small(levels=levels, ranks=ranks, features=6, rows=20, noise=0)
    model = fitted(truth, method, fit_intercept=intercept, cv=3)
    np.testing.assert_allclose(model.coef_, truth.coef, atol=1e-8)
    np.testing.assert_allclose(model.intercept_, 0, atol=1e-8)
    assert model.ranks_ == ranks


def test_recovers_intercepts_of_low_rank_from_any_origin():
    truth = small(features=6, noise=0)
    x = frame(truth).drop(columns="x1")
    y = truth.y + (1 - truth.x[:, 0]) * truth.coef[(0, *truth.cells.T)] + 50
    model = TensorDG(GROUPS, "spectral", cv=0).fit(x, y)
    np.testing.assert_allclose(model.intercept_, truth.coef[0] + 50, atol=1e-8)
    np.testing.assert_allclose(model.coef_, truth.coef[1:], atol=1e-8)


def test_recovers_a_noise_free_tensor_with_more_features_than_rows():
    truth = small(features=200, sparsity=4, noise=0)
    np.testing.assert_allclose(fitted(truth, "spectral", cv=0).coef_, truth.coef, atol=1e-8)


def test_sample_split_is_exact_without_noise_and_differs_with_it():
    exact, noisy = small(noise=0), small()
    np.testing.assert_allclose(
        fitted(exact, "spectral", sample_split=True).coef_, exact.coef, atol=1e-8
    )
    split, whole = (fitted(noisy, "spectral", sample_split=s, cv=0).coef_ for s in (True, False))
    assert 1e-3 < np.abs(split - whole).max() < 2


def test_error_at_the_papers_default_setting():
    truths = [simulate(seed=seed) for seed in range(8)]
    errors = [adge(fitted(t, "spectral", cv=0).coef_, t.coef, t.observed) for t in truths]
    assert np.mean(errors) <= 0.26


def test_finds_the_body_whatever_the_levels_are_called():
    truth = small(noise=0)
    x = frame(truth).assign(g1=lambda f: f.g1.map(dict(enumerate("edcba", start=1))))
    model = TensorDG(GROUPS, "spectral", cv=0).fit(x, truth.y)
    assert model.summary_["body"] == {"g1": ["c", "d", "e"], "g2": ["1", "2", "3"]}


def test_needs_no_complete_arm():
    truth = small(levels=(6, 6), noise=0)
    keep = np.ones((6, 6), bool)
    keep[3, 0] = keep[4, 1] = keep[5, 2] = False
    model = fitted(only(truth, keep), "spectral", cv=0, body=dict.fromkeys(GROUPS, (1, 2, 3)))
    np.testing.assert_allclose(model.coef_, truth.coef, atol=1e-8)


def test_reports_cells_too_small_for_ols():
    truth = small(rows=5)
    assert "OLS was not possible in 21 small" in said(fitted(truth, "spectral", screening=False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": (2, 2)}, "needs 3 numbers"),
        ({"ranks": (2, 6, 2)}, "6 in 'g1', which has only 5"),
        ({"body": {"g1": [1, 5], "g2": [1, 5]}}, "'5 × 5', which has no rows"),
        ({"arms": {"g1": [5]}}, "which has no rows"),
        ({"body": {"g1": [9], "g2": [1]}}, "has no level 9"),
    ],
)
def test_names_impossible_settings(options, message):
    with pytest.raises(InputError, match=message):
        fitted(small(), "spectral", **options)


def test_says_when_fixed_ranks_were_lowered():
    model = fitted(small(), "spectral", ranks=(3, 5, 2), cv=0)
    assert model.ranks_ == (3, 3, 2)
    assert "(3, 3, 2) are used" in said(model)
