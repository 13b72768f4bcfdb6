"""Fit a cohort and write its run folder."""

import argparse

from tdg.errors import InputError
from tdg_flows.cli.commands import flags
from tdg_flows.console.terminal import say
from tdg_tasks.execution.failures import HeldError

REQUEST = "tdg.config:Config"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "a cohort's TOML file, which flags override; several make a batch"
    parser.add_argument("configs", nargs="*", metavar="CONFIG", help=text)
    flags.add_cohort_flags(parser)
    flags.add_setting(parser, "--gate", "HOW")


def main(arguments: argparse.Namespace) -> None:
    from tdg_flows.alerts import notifying
    from tdg_flows.cli.launch import launch
    from tdg_flows.cli.summary import show_run, shown_path

    if len(arguments.configs) <= 1:
        config = flags.config_from(next(iter(arguments.configs), None), arguments)
        notifying.check(config.notify or "")
        try:
            show_run(launch("fit", config, direct=arguments.direct))
        except HeldError as held:
            show_run(held.published)
            raise
        return
    from tdg_tasks.batching import Batch

    given = flags.settings(arguments)
    if others := sorted(given.keys() - Batch.model_fields.keys()):
        raise InputError(f"The setting {others[0]!r} is for one cohort. Put it in the configs.")
    batch = Batch.checked(**given | {"configs": arguments.configs}).anchored()
    for outcome in launch("batch", batch, direct=arguments.direct):
        say(f"{outcome.cohort}: {shown_path(outcome.result)}")
