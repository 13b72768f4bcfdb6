"""Flags that several commands share. A flag left out is absent, so the config's value stands."""

import argparse
import pkgutil
import tomllib
from typing import TYPE_CHECKING, Any

from tdg.errors import InputError

if TYPE_CHECKING:
    from tdg.config import ScheduledConfig

Flags = argparse._ActionsContainer  # a parser, or a group of its arguments
_PREFIX = "setting_"


def add_setting(
    parser: Flags, flag: str, metavar: str | None, text: str | None = None, **options: Any
) -> None:
    """A flag for the setting of that name. Without `text`, its help is the setting's own."""
    dest = _PREFIX + flag.removeprefix("--").replace("-", "_")
    options |= {"metavar": metavar} if metavar else {"action": "store_true"}
    parser.add_argument(flag, dest=dest, default=argparse.SUPPRESS, help=text, **options)


def describe(parser: argparse.ArgumentParser) -> None:
    """Fill in the flags' help from the command's `REQUEST`, which is slow to import."""
    if request := parser.get_default("request"):
        fields = pkgutil.resolve_name(request).model_fields
        for action in parser._actions:
            if action.dest.startswith(_PREFIX) and not action.help:
                text = fields[action.dest.removeprefix(_PREFIX)].description
                action.help = text.replace("%", "%%")


def add_set(parser: Flags, example: str) -> None:
    text = f"any other setting, such as --set {example}; may be repeated"
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=text)


def add_direct(parser: Flags) -> None:
    parser.add_argument("--direct", action="store_true", help="run in-process, without Prefect")


def add_destination(parser: Flags) -> None:
    add_setting(parser, "--out", "DIR")
    add_setting(parser, "--overwrite", None)


def add_columns(data: Flags) -> None:
    add_setting(data, "--response", "COL")
    add_setting(data, "--response-columns", "GLOBS")
    add_setting(data, "--groups", "A,B")
    add_setting(data, "--features", "GLOBS")
    add_setting(data, "--exclude", "GLOBS")
    add_setting(data, "--weight", "COL")
    add_setting(data, "--family", "F")
    add_setting(data, "--trials", "COL")
    add_setting(data, "--exposure", "COL")
    add_setting(data, "--subject", "COL")
    add_setting(data, "--subject-features", "PATH")
    add_setting(data, "--cell-features", "PATH", action="append")
    add_setting(data, "--ordered", "A,B")


def add_cohort_flags(parser: argparse.ArgumentParser) -> None:
    """The flags of `tdg run`."""
    data = parser.add_argument_group("data")
    add_setting(data, "--data", "PATH")
    add_columns(data)
    fit = parser.add_argument_group("fit")
    add_setting(fit, "--method", "M")
    add_setting(fit, "--ranks", "R0,R1,..")
    add_setting(fit, "--log-response", None)
    add_setting(fit, "--nonlinear", "HOW")
    add_setting(fit, "--subject-effects", None)
    add_setting(fit, "--new-levels", "HOW")
    add_set(fit, "cv=3")
    where = parser.add_argument_group("where")
    add_setting(where, "--name", "NAME")
    add_destination(where)
    add_setting(where, "--dask", "ADDRESS")
    add_setting(where, "--timeout", "TIME")
    add_direct(where)


def settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings given on the command line."""
    flags = {k.removeprefix(_PREFIX): v for k, v in vars(arguments).items() if _PREFIX in k}
    return dict(map(_assignment, getattr(arguments, "set", ()))) | flags


def config_from(path: str | None, arguments: argparse.Namespace, *but: str) -> "ScheduledConfig":
    """The config file, if any, with the flags on top, `but` for those named."""
    from tdg.config import load_config

    given = {key: value for key, value in settings(arguments).items() if key not in but}
    if path is None and (absent := [k for k in ("data", "response", "groups") if k not in given]):
        raise InputError(f"Give a config file, or {', '.join(f'--{key}' for key in absent)}.")
    return load_config(path, **given)


def _assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE. Lists, tables and quoted text are TOML; the rest is converted by its setting."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, not {text!r}.")
    if not value.startswith(("[", "{", '"', "'")):
        return key.strip(), value
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        raise InputError(f"--set {key}: {value} is not a TOML list, table or string.") from None
