"""The paper's experiments (sections 6 and 7), with `auto` and the pooled model beside its own."""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.common import print_table, side_by_side
from benchmarks.datasets import CONFIGS
from tdg import TensorDG, simulate
from tdg.config import load_config
from tdg.evaluation import adge, al2e, cell_ols, maximin, meta_lm, tle
from tdg.evaluation.splits import Holdout
from tdg.evaluation.trial import fit_split
from tdg.read.options import ReadOptions
from tdg.read.table import open_table
from tdg.settings import Columns, Settings
from tdg.simulation import Simulation, draw_rows

# (r_t, |A_t|, |Ω_t|) along each experiment; the middle one is the default in all three.
EXPERIMENTS = {
    "(a) rank": {r: (r, 5, 5) for r in (2, 3, 4)},
    "(b) arms": {a: (3, a, 5) for a in (4, 5, 6)},
    "(c) body": {w: (3, 5, w) for w in (4, 5, 6)},
}
METRICS = ("AL2E", "ADGE", "TLE, no shift", "TLE, 3 shifted")
COLOURS = {
    "Maximin": "#8c564b", "Meta-LM*": "#8c564b", "OLS": "#3b6ea5", "Lasso": "#3b6ea5",
    "TensorDG": "#c2419b", "TensorTL": "#c2419b", "auto": "#1b9e77", "auto + transfer": "#1b9e77",
    "pooled": "#777777", "pooled + transfer": "#777777",
}  # fmt: skip
OURS_EVERY = 10  # replications; `auto` takes five times as long as all the paper's methods
TARGETS = {"adult": "Female", "adult-marital": "Divorced, separated or widowed"}
PAPERS_NAMES = {
    "cell lasso": "Lasso", "maximin": "Maximin", "meta-lm*": "Meta-LM*", "spectral": "TensorDG",
    "spectral + transfer": "TensorTL",
}  # fmt: skip


def cell_estimates(truth: Simulation, rng: np.random.Generator) -> tuple[Any, Any]:
    """OLS in every cell, on new rows where it has none, and Θ̃_0 from the observed cells."""
    coef, theta = np.zeros_like(truth.coef), 0.0
    for cell in np.ndindex(truth.observed.shape):
        rows = (truth.cells == cell).all(axis=1)
        x, y = truth.x[rows], truth.y[rows]
        if not rows.any():
            x, y = draw_rows(truth.coef, np.tile(cell, (300, 1)), rng)
        inverse = np.linalg.inv(x.T @ x)
        beta = coef[:, *cell] = inverse @ (x.T @ y)
        noise = np.sum((y - x @ beta) ** 2) / (len(y) - len(beta))
        theta += rows.any() * (np.outer(beta, beta) - noise * inverse)
    return coef, theta


def replicate(setting: tuple[int, int, int], seed: int) -> list[tuple[Any, ...]]:
    rank, arms, body = setting
    truth = simulate(ranks=(2 * rank, rank, rank), arms=arms, body=body, seed=seed)
    rng, table = np.random.default_rng([seed, 1]), truth.table(response=False)
    models = {"TensorDG": TensorDG(truth.groups, "spectral", None, False, False, False, cv=0)}
    if seed % OURS_EVERY == 0:
        models |= {"auto": TensorDG(truth.groups), "pooled": TensorDG(truth.groups, "pooled", cv=0)}
    ols, theta = cell_estimates(truth, rng)
    common = maximin(ols[:, truth.observed].T, truth.x.T @ truth.x / len(truth.x))
    coefs = {"Maximin": np.broadcast_to(common[:, None, None], ols.shape), "OLS": ols}
    coefs |= {name: model.fit(table, truth.y).coef_ for name, model in models.items()}
    errors = [(METRICS[0], name, al2e(coef, truth.coef)) for name, coef in coefs.items()]
    errors += [(METRICS[1], name, adge(c, truth.coef, truth.observed)) for name, c in coefs.items()]

    basis = np.linalg.eigh(theta)[1][:, -models["TensorDG"].ranks_[0] :]
    cell = rng.choice(np.argwhere(~truth.observed))
    for metric, shifted in zip(METRICS[2:], (0, 3), strict=True):
        gamma, cells = truth.coef.copy(), np.tile(cell, (150, 1))
        gamma[rng.choice(len(gamma), shifted, replace=False), *cell] += rng.normal(0, 0.5, shifted)
        x, y = draw_rows(gamma, cells, rng)
        fits = {"Meta-LM*": meta_lm(basis, x, y), "OLS": cell_ols(x, y)}
        target = replace(truth, cells=cells, x=x)
        for name, model in models.items():
            label = "TensorTL" if name == "TensorDG" else f"{name} + transfer"
            fits[label] = model.transfer(target.table(response=False), y).coef_[:, *cell]
        errors += [(metric, name, tle(fit, gamma[:, *cell])) for name, fit in fits.items()]
    return [(setting, *error) for error in errors]


def simulations(replications: int, out: Path) -> None:
    settings = sorted({setting for steps in EXPERIMENTS.values() for setting in steps.values()})
    jobs = [(setting, seed) for seed in range(replications) for setting in settings]
    records = [
        record for part in side_by_side(replicate, *zip(*jobs, strict=True)) for record in part
    ]
    errors = pd.DataFrame(records, columns=["setting", "metric", "method", "error"])
    figure = Figure((11, 11), layout="constrained")
    for metric, axes in zip(METRICS, figure.subplots(4, 3, sharey="row"), strict=True):
        own = errors[errors.metric == metric]
        means = own.pivot_table("error", "setting", "method", sort=False).sort_index()
        print_table(f"Mean {metric}", ["rank, arms, body", *means], means.itertuples())
        for ax, (experiment, steps) in zip(axes, EXPERIMENTS.items(), strict=True):
            for i, method in enumerate(means):
                values = [
                    own.error[(own.method == method) & (own.setting == s)] for s in steps.values()
                ]
                lines = ("boxprops", "whiskerprops", "capprops", "medianprops")
                style = {key: {"color": COLOURS[method]} for key in lines}
                places = np.array([*steps]) + 0.16 * (i - 2)
                ax.boxplot(
                    values, positions=places, widths=0.13, label=method, showfliers=False, **style
                )
            ax.set(yscale="log", xlabel=experiment)
            ax.set_xticks([*steps], map(str, steps))
            ax.set_yticks([0.1, 0.2, 0.5, 1, 2, 5], ["0.1", "0.2", "0.5", "1", "2", "5"])
            ax.minorticks_off()
        axes[0].set_ylabel(metric)
        axes[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(out / "paper-simulations.png", dpi=90)


def adult_split(name: str, folder: Path, seed: int) -> list[tuple[Any, ...]]:
    """Half of each target cell's rows are for transfer. The paper's methods screen first."""
    config, records = load_config(str(CONFIGS / f"{name}.toml")), []
    cells = [f"{race}:{TARGETS[name]}" for race in ("Amer-Indian-Eskimo", "Other")]
    holdout = Holdout(hold_out=cells, target_rows=1_000)
    ours = ("auto", "auto + transfer", "pooled")
    with tempfile.TemporaryDirectory() as scratch:
        path, options = str(folder / "adult.data"), config.part(ReadOptions)
        source = open_table(path, options, groups=config.groups, folder=scratch)
        for screening, names in ((True, PAPERS_NAMES), ("auto", {name: name for name in ours})):
            settings = Settings(screening=screening, random_state=seed)
            split = fit_split(source, config.part(Columns), settings, holdout, 0)
            (trial,) = split.tested()  # Adult's test rows are one batch
            for method, label in names.items():
                scaled = np.square(1 - trial.predictions[method] / trial.y)
                for number, cell in enumerate(split.labels):
                    loss, w = scaled[trial.cell == number], trial.w[trial.cell == number]
                    mean = np.average(loss, weights=w)
                    records.append(
                        (", ".join(cell), label, mean, np.linalg.norm(w * (loss - mean)) / w.sum())
                    )
    return records


def adult(folder: Path, splits: int, out: Path) -> None:
    jobs = [(name, folder, seed) for name in TARGETS for seed in range(splits)]
    records = [
        record for part in side_by_side(adult_split, *zip(*jobs, strict=True)) for record in part
    ]
    errors = pd.DataFrame(records, columns=["cell", "method", "error", "se"])
    means, ses = (errors.pivot_table(v, "cell", "method", sort=False) for v in ("error", "se"))
    print_table("Adult: weighted mean of ((y − ŷ) / y)²", ["cell", *means], means.itertuples())
    figure = Figure((9, 5.5), layout="constrained")
    for ax, cell in zip(figure.subplots(2, 2, sharey=True).flat, means.index, strict=True):
        for method in means:
            ax.errorbar(
                means[method][cell], method, xerr=ses[method][cell], fmt="o", color=COLOURS[method]
            )
        ax.set_title(cell, fontsize=10)
        ax.locator_params(axis="x", nbins=5)
        ax.set(xlim=(0, None), ylim=(len(means.columns) - 0.5, -0.5))
    figure.supxlabel("squared error / y², ± 1 standard error", fontsize=10)
    figure.savefig(out / "paper-adult.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500, help="0 skips the simulations")
    parser.add_argument("--data", type=Path, help="the folder with adult.data")
    parser.add_argument("--splits", type=int, default=10, help="of the Adult target cells' rows")
    parser.add_argument("--out", type=Path, default=Path("docs/images"), help="for the plots")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.replications:
        simulations(arguments.replications, arguments.out)
    if arguments.data:
        adult(arguments.data, arguments.splits, arguments.out)


if __name__ == "__main__":
    main()
