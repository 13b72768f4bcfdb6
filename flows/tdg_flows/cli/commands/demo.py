"""Simulate a cohort with p > n, fit it, and show the errors against the truth."""

import argparse
from typing import Any

from tdg_flows.cli.commands import flags
from tdg_flows.console.terminal import say, say_field, say_table

_SIMULATION: dict[str, Any] = {"features": 300, "sparsity": 12, "rows": 100}

REQUEST = "tdg.config:Config"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_destination(parser)
    flags.add_direct(parser)


def main(arguments: argparse.Namespace) -> None:
    import numpy as np

    from tdg.algebra.tensor import every_cell
    from tdg.config import load_config
    from tdg.evaluation.metrics import adge, al2e
    from tdg.simulation import simulate
    from tdg.store.runs import open_run
    from tdg_flows.cli.launch import launch
    from tdg_flows.cli.summary import show_run

    truth = simulate(**_SIMULATION)
    cohort = {"name": "demo", "response": "y", "groups": truth.groups, "simulate": _SIMULATION}
    config = load_config(None, **cohort, **flags.settings(arguments))
    say(
        "Simulated {features} features, {sparsity} of them real, and {rows} rows a cell.".format(
            **_SIMULATION
        )
    )
    published = launch("fit", config, direct=arguments.direct)
    show_run(published)

    model, real = open_run(published.folder).model(), truth.coef.any(axis=(1, 2))
    slopes = model.estimates(every_cell(truth.observed.shape), np.arange(real.size))[1]
    common = truth.coef[:, truth.observed].mean(axis=1)[:, None, None]
    rows = [
        (
            name,
            f"{adge(np.broadcast_to(coef, truth.coef.shape), truth.coef, truth.observed):.3f}",
            f"{al2e(coef, truth.coef):.3f}",
        )
        for name, coef in (
            ("tdg", slopes.T.reshape(truth.coef.shape)),
            ("one slope for all cells", common),
        )
    ]
    found = model.coefficients.support
    hits = (found & real).sum()
    say()
    say_field(
        "Truth",
        f"found {hits} of {real.sum()} real features, and {found.sum() - hits} others",
    )
    say_table(("error of coefficients", "unseen cells (ADGE)", "all cells (AL2E)"), rows, key=" ")
