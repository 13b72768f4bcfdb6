"""Error against the Cramér–Rao bound, intervals, screening and the rank check, in simulation."""

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import print_table, side_by_side
from tdg import TensorDG, simulate
from tdg.evaluation import adge
from tdg.simulation import Simulation, draw_rows

SETTINGS: dict[str, dict[str, Any]] = {
    "paper's default": {},
    "p = 2,000, n = 150, 20 true": {"features": 2_000, "rows": 150, "sparsity": 20},
}


def cramer_rao(truth: Simulation, weight: Any = None) -> float:
    """The least ADGE of an unbiased estimator that knows the support and the ranks (q = 2).

    With a link, each row has the `weight` V(μ) in the information.
    """
    beta = truth.coef[truth.coef.any(axis=(1, 2))]
    unfoldings = [np.moveaxis(beta, t, 0).reshape(beta.shape[t], -1) for t in range(3)]
    a, b, c = (np.linalg.svd(m, False)[0][:, : np.linalg.matrix_rank(m)] for m in unfoldings)
    core, eyes = np.einsum("ijk,ia,jb,kc->abc", beta, a, b, c), [np.eye(n) for n in beta.shape]
    derivatives = [
        np.einsum("ia,jb,kc->jkiabc", a, b, c),
        np.einsum("abc,im,jb,kc->jkima", core, eyes[0], b, c, optimize=True),
        np.einsum("abc,ia,jm,kc->jkimb", core, a, eyes[1], c, optimize=True),
        np.einsum("abc,ia,jb,km->jkimc", core, a, b, eyes[2], optimize=True),
    ]
    jacobian = np.concatenate([d.reshape(*d.shape[:3], -1) for d in derivatives], axis=3)
    seen, unseen = (np.vstack(jacobian[mask]) for mask in (truth.observed, ~truth.observed))
    information = seen.T @ seen * len(truth.y) / truth.observed.sum()
    if weight is not None:
        rows = np.einsum(
            "ij,ijk->ik", truth.x[:, truth.coef.any(axis=(1, 2))], jacobian[*truth.cells.T]
        )
        information = rows.T @ (weight[:, None] * rows)
    variance = np.vdot(unseen @ np.linalg.pinv(information, 1e-10, hermitian=True), unseen)
    return float(np.sqrt(variance / (~truth.observed).sum()))


def draw(options: dict[str, Any], seed: int) -> dict[str, float]:
    truth = simulate(**options, seed=seed)
    x, real = truth.table(response=False), truth.coef.any(axis=(1, 2))
    auto = TensorDG(truth.groups).fit(x, truth.y)
    spectral = TensorDG(truth.groups, "spectral", cv=0).fit(x, truth.y)
    cells = np.argwhere(~truth.observed).repeat(200, axis=0)
    new_x, new_y = draw_rows(truth.coef, cells, np.random.default_rng([seed, 1]))
    lower, upper = auto.predict_interval(replace(truth, cells=cells, x=new_x).table(False))
    terms = auto.coef_table().query("term != '(intercept)' and status != 'observed'")
    true_terms = truth.coef[terms.term.str[1:].astype(int) - 1, terms.g1 - 1, terms.g2 - 1]
    return {
        "bound": cramer_rao(truth),
        "auto": adge(auto.coef_, truth.coef, truth.observed),
        "spectral": adge(spectral.coef_, truth.coef, truth.observed),
        "rows": np.mean((lower <= new_y) & (new_y <= upper)),
        "terms": np.mean(abs(terms.estimate - true_terms) <= 1.96 * terms.std_error),
        "missed": (real & ~spectral.support_).sum(),
        "others": (~real & spectral.support_).sum(),
    }


def rank_check_fires(violated: bool, seed: int) -> bool:
    """In a violation, the levels of g1 outside the body get a direction that the body lacks."""
    truth, rng = simulate(seed=seed), np.random.default_rng([seed, 2])
    coef = truth.coef.copy()
    direction = np.einsum("j,i,k->jik", *(rng.standard_normal(n) for n in coef[:, 5:].shape))
    coef[:, 5:] += violated * 0.5 * direction * np.sqrt(np.mean(coef**2) / np.mean(direction**2))
    x, y = draw_rows(coef, truth.cells, rng)
    model = TensorDG(truth.groups, "spectral", cv=0).fit(replace(truth, x=x).table(False), y)
    return any(mode["check"]["violated"] for mode in model.summary_["spectra"][1:])


def setting_row(name: str, draws: int) -> list[Any]:
    results = side_by_side(partial(draw, SETTINGS[name]), range(draws))
    mean = {key: float(np.mean([result[key] for result in results])) for key in results[0]}
    worst = [max(result[key] for result in results) for key in ("missed", "others")]
    errors = [mean["spectral"], mean["auto"], mean["bound"], mean["auto"] / mean["bound"]]
    return [
        name,
        *errors,
        f"{mean['rows']:.1%}",
        f"{mean['terms']:.1%}",
        "{} / {}".format(*worst),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=50)
    draws = parser.parse_args().draws
    header = [
        "setting",
        "spectral",
        "auto",
        "bound",
        "auto / bound",
        "95% covers rows",
        "covers terms",
        "worst screening: missed / extra",
    ]
    print_table(
        f"Mean ADGE over {draws} draws", header, (setting_row(name, draws) for name in SETTINGS)
    )
    rates = (
        [
            name,
            f"{np.mean(side_by_side(partial(rank_check_fires, violated), range(2 * draws))):.0%}",
        ]
        for name, violated in (("planted violation", True), ("none", False))
    )
    print_table(f"The rank check over {2 * draws} draws", ["truth", "fires"], rates)


if __name__ == "__main__":
    main()
