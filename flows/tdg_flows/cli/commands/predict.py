"""Write the rows of a file, in order, with their predictions."""

import argparse

from tdg.errors import count
from tdg_flows.cli.commands import flags
from tdg_flows.console.terminal import say_field

REQUEST = "tdg_tasks.steps.predicting:Prediction"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run folder, or runs/<cohort> for its current")
    parser.add_argument("data", metavar="DATA", help="the rows to predict")
    flags.add_setting(parser, "--out", "FILE", required=True)
    flags.add_setting(parser, "--columns", "GLOBS")
    flags.add_setting(parser, "--subject-features", "PATH")
    flags.add_setting(parser, "--cell-features", "PATH", action="append")
    flags.add_setting(parser, "--new-levels", "HOW")
    flags.add_setting(parser, "--interval", "LEVEL")
    flags.add_setting(parser, "--unseen-levels", "HOW")
    flags.add_set(parser, "encoding=cp1252")
    flags.add_setting(parser, "--timeout", "TIME")
    flags.add_direct(parser)


def main(arguments: argparse.Namespace) -> None:
    from tdg_flows.cli.launch import launch
    from tdg_flows.cli.summary import show_notes, shown_path
    from tdg_tasks.steps.predicting import Prediction

    given = flags.settings(arguments) | {"run": arguments.run, "data": arguments.data}
    request = Prediction.checked(**given).anchored()
    request.check()
    predicted = launch("predict", request, direct=arguments.direct)
    say_field("Model", shown_path(predicted.run), predicted.origin, wrap=False)
    show_notes(predicted.notes)
    say_field("Wrote", f"{shown_path(predicted.file)} ({count(predicted.rows, 'row')})", wrap=False)
