"""Run the Prefect UI, scheduled refits and runs started from its forms."""

import argparse
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from tdg.errors import InputError
from tdg_flows.cli.commands import flags
from tdg_flows.console.terminal import say, say_field

if TYPE_CHECKING:
    from prefect.deployments.runner import RunnerDeployment

    from tdg.config import ScheduledConfig

REQUEST = "tdg.config:Service"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("configs", nargs="*", metavar="CONFIG", help="a deployment for each")
    parser.add_argument("--port", type=int, default=4200, metavar="N", help="(default: 4200)")
    text = "(default: 127.0.0.1; any other needs PREFECT_SERVER_API_AUTH_STRING=user:password)"
    parser.add_argument("--host", default="127.0.0.1", metavar="ADDRESS", help=text)
    flags.add_setting(parser, "--history-max-age", "AGE")


def main(arguments: argparse.Namespace) -> None:
    from tdg.config import Service
    from tdg.store.amounts import SECONDS, amount
    from tdg_flows.server.session import configured_server, connected, watched

    if not 0 <= arguments.port < 2**16:
        raise InputError(f"--port cannot be {arguments.port}: expected a number up to 65535.")
    cohorts = _cohorts(arguments.configs)
    history = Service.checked(**flags.settings(arguments)).history_max_age
    if history and configured_server():
        raise InputError(
            "--history-max-age is for tdg's own server. The one at PREFECT_API_URL keeps its "
            "history by its own settings."
        )
    with connected((arguments.host, arguments.port), amount(history, SECONDS)) as session:
        from tdg_flows.service.deployments import deployments
        from tdg_flows.service.loop import execute

        served = deployments(cohorts)

        def announce(retired: list[str]) -> None:
            where = "UI" if session.local else "Server"
            say_field(where, session.api.url.removesuffix("/api"), wrap=False)
            say_field("Serving", *(_described(deployment) for deployment in served), wrap=False)
            say_field("Removed", *(f"tdg-fit/{name}, no longer served" for name in retired))
            say("Ready. Ctrl-C stops it.")

        with ExitStack() as stack:
            if session.local:  # a team's server may restart, and the runner rides that out
                stack.enter_context(watched(session))
                stack.enter_context(session.local.advertised())
            execute(served, session, announce)


def _cohorts(paths: list[str]) -> list["ScheduledConfig"]:
    from tdg.config import load_config

    cohorts: dict[str, ScheduledConfig] = {}
    for path in dict.fromkeys(paths):
        config = load_config(path)
        if config.out:
            raise InputError(f"{path}: each refit needs a new folder. Set 'runs', not 'out'.")
        if cohorts.setdefault(config.title.casefold(), config) is not config:
            raise InputError(f"{path}: two cohorts are called {config.title!r}. Set 'name'.")
    return list(cohorts.values())


def _described(deployment: "RunnerDeployment") -> str:
    schedules: list[Any] = deployment.schedules or []  # of many kinds, but tdg's are cron
    plans = (f"  {plan.schedule.cron} ({plan.schedule.timezone})" for plan in schedules)
    return f"{deployment.flow_name}/{deployment.name}" + "".join(plans)
