"""Compare every method and baseline on held-out cells."""

import argparse

from tdg.errors import count
from tdg_flows.cli.commands import flags
from tdg_flows.console.terminal import say, say_field, say_table

REQUEST = "tdg_tasks.steps.evaluating:Evaluation"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", nargs="?", metavar="CONFIG", help="a cohort's TOML file")
    held = parser.add_argument_group("what to hold out")
    flags.add_setting(held, "--folds", "K")
    flags.add_setting(held, "--smallest", "N")
    flags.add_setting(held, "--hold-out", "A:B", action="append")
    flags.add_setting(held, "--hold-out-levels", "COL")
    flags.add_setting(held, "--last-periods", "N")
    flags.add_setting(held, "--target-rows", "N")
    flags.add_cohort_flags(parser)


def main(arguments: argparse.Namespace) -> None:
    from tdg.config import Config
    from tdg.evaluation.scores import LEAST_CLUSTERS
    from tdg.evaluation.splits import Holdout
    from tdg.report import text
    from tdg_flows.cli.launch import launch
    from tdg_flows.cli.summary import shown_path
    from tdg_tasks.steps.evaluating import Evaluation

    own = Holdout.model_fields.keys() - Config.model_fields.keys()  # both have the subject
    config = flags.config_from(arguments.config, arguments, *own).part(Config)
    held = {key: value for key, value in flags.settings(arguments).items() if key in own}
    published = launch(
        "evaluate", Evaluation.checked(**dict(config) | held), direct=arguments.direct
    )
    records = published.manifest["evaluation"]
    rows, cells = records[0]["rows"], records[0]["cells"]
    across = "cells" if cells >= LEAST_CLUSTERS else "rows"
    say(
        f"{count(rows, 'row')} in {count(cells, 'held-out cell')}; standard errors across {across}."
    )
    say_table(*text.evaluation(records))
    say_field("Warnings", *published.manifest["warnings"])
    say_field("Wrote", f"{shown_path(published.folder)} (tables and evaluation.png)", wrap=False)
