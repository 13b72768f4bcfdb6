"""Adapt a stored run to a few rows of a target cohort."""

import argparse

from tdg_flows.cli.commands import flags

REQUEST = "tdg_tasks.steps.transferring:Transfer"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run folder, or runs/<cohort> for its current")
    parser.add_argument("data", metavar="DATA", help="the target rows; their levels may be new")
    flags.add_destination(parser)
    flags.add_setting(parser, "--response", "COL")
    flags.add_setting(parser, "--weight", "COL")
    flags.add_setting(parser, "--subject-features", "PATH")
    flags.add_setting(parser, "--cell-features", "PATH", action="append")
    flags.add_set(parser, "random_state=1")
    flags.add_setting(parser, "--timeout", "TIME")
    flags.add_direct(parser)


def main(arguments: argparse.Namespace) -> None:
    from tdg_flows.cli.launch import launch
    from tdg_flows.cli.summary import show_run
    from tdg_tasks.steps.transferring import Transfer

    given = flags.settings(arguments) | {"run": arguments.run, "data": arguments.data}
    request = Transfer.checked(**given).anchored().pinned()
    show_run(launch("transfer", request, direct=arguments.direct))
