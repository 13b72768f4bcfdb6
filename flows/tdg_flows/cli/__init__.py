"""The `tdg` command. Commands import what they need when they run, so `--help` is instant."""

import argparse
import io
import sys
import traceback
from typing import NoReturn

from tdg import __version__
from tdg.errors import InputError, suggestion
from tdg.report.text import printable
from tdg_flows.cli.commands import (
    cache,
    contrast,
    demo,
    evaluate,
    flags,
    inspect,
    means,
    plan,
    predict,
    rank,
    run,
    runs,
    serve,
    simulate,
    transfer,
)
from tdg_flows.console import stopping
from tdg_tasks.execution.failures import exit_status, plain_message

COMMANDS = (
    demo,
    simulate,
    inspect,
    run,
    predict,
    rank,
    means,
    contrast,
    plan,
    transfer,
    evaluate,
    runs,
    serve,
    cache,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")

    def format_help(self) -> str:
        flags.describe(self)
        return super().format_help()


def parse(arguments: list[str]) -> argparse.Namespace:
    """A command is a module with a docstring, `add_arguments(parser)` and `main(arguments)`."""
    parser = _Parser(
        prog="tdg",
        description="Linear models for every combination of groups, unseen ones too.",
        epilog="To see it work: tdg demo. For a command's options: tdg COMMAND --help.",
    )
    parser.add_argument("--version", action="version", version=f"tdg {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for command in COMMANDS:
        name, text = command.__name__.rpartition(".")[2], command.__doc__
        subparser = subparsers.add_parser(name, help=text, description=text, allow_abbrev=False)
        subparser.set_defaults(
            main=command.main, parser=subparser, request=getattr(command, "REQUEST", None)
        )
        command.add_arguments(subparser)
    parsed, unknown = parser.parse_known_args(arguments or ["--help"])
    if unknown:
        used = getattr(parsed, "parser", parser)
        hint = suggestion(unknown[0].partition("=")[0], used._option_string_actions)
        raise InputError(f"Unknown argument {unknown[0]!r}.{hint} See `{used.prog} --help`.")
    return parsed


def carry_out(line: list[str]) -> tuple[str | None, int]:
    """A message, if anything went wrong, and the exit status."""
    try:
        arguments = parse(line)
        arguments.main(arguments)
    except BrokenPipeError:  # as in `tdg inspect … | head`
        return None, 1
    except Exception as error:
        if (message := plain_message(error)) is None:
            return f"unexpected error\n{traceback.format_exc()}", 1
        message = "\n  ".join(map(printable, message.split("\n")))
        return message, exit_status(error)
    return None, 0


def main() -> None:
    stopping.stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels, on a terminal that is not UTF-8
    # Tearing the interpreter down takes a second, and Arrow's threads can abort in the midst.
    stopping.stop_now(*carry_out(sys.argv[1:]))
