"""List a cohort's runs, compare two, promote one, or prune old ones."""

import argparse
import json
from datetime import datetime
from typing import TYPE_CHECKING, Any

from tdg.errors import InputError, count
from tdg_flows.cli.summary import shown_path
from tdg_flows.console.terminal import say, say_field, say_table

if TYPE_CHECKING:
    from tdg.store.cohorts import CohortFolder

_COHORT = "runs/<cohort>, a cohort's name, or a folder of cohorts"
_HEADER = ("run", "state", "fitted", "model", "rows", "held-out RMSE")
_PROMOTIONS_SHOWN = 5
_RUN = "a run's folder, or its name under runs/"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(action=_list, cohort="runs", json=False)
    actions = parser.add_subparsers(title="actions", metavar="ACTION")

    def add(action: object) -> argparse.ArgumentParser:
        name, text = getattr(action, "__name__", "").lstrip("_"), action.__doc__
        added = actions.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.set_defaults(action=action, parser=added)
        return added

    listing = add(_list)
    listing.add_argument(
        "cohort", nargs="?", default="runs", metavar="COHORT", help=f"{_COHORT} (default: runs)"
    )
    compare = add(_compare)
    compare.add_argument("before", metavar="A", help=f"{_RUN}; a cohort means its current run")
    compare.add_argument("after", metavar="B", help="the run to compare with it")
    for action in (listing, compare):
        action.add_argument("--json", action="store_true", help="write JSON, for other programs")
    promote = add(_promote)
    promote.add_argument("run", metavar="RUN", help=_RUN)
    promote.add_argument("--reason", metavar="TEXT", help="why; it is kept with the time and user")
    prune = add(_prune)
    prune.add_argument("cohort", metavar="COHORT", help=_COHORT)
    prune.add_argument("--keep", type=int, metavar="N", help="delete all but the newest N runs")
    prune.add_argument("--max-age", metavar="AGE", help="delete runs older than, say, 90d")
    prune.add_argument("--dry-run", action="store_true", help="only say what would be deleted")


def main(arguments: argparse.Namespace) -> None:
    arguments.action(arguments)


def _list(arguments: argparse.Namespace) -> None:
    """Show each run, newest first, and which is current."""
    from tdg.refits.overview import overview
    from tdg.refits.standing import signed

    cohorts = map(overview, _cohorts(arguments.cohort))
    if arguments.json:
        print(json.dumps(list(cohorts), indent=2))
        return
    for number, cohort in enumerate(cohorts):
        if number:
            say()
        say(shown_path(cohort["folder"]))
        if cohort["runs"]:
            say_table(_HEADER, map(_row, cohort["runs"]), left=4)
        promotions = cohort["promotions"][:_PROMOTIONS_SHOWN]
        say_field("Promoted", *(f"{one['run']} {signed(one)}" for one in promotions))
        for warning in cohort["warnings"]:
            first, *commands = warning.split("\n")
            say_field("Warning", first)
            say_field("", *commands, wrap=False)


def _row(run: dict[str, Any]) -> tuple[str, ...]:
    from tdg.refits.standing import ago, figure

    state = "" if run["state"] == "earlier" else run["state"]
    if run["current"] and (run["damage"] or run["reasons"]):
        state = f"current ({state if run['damage'] else 'failed checks'})"
    error, loss = "–", run["held_out_loss"]
    if loss is not None:
        error = figure(loss**0.5) if run["loss"] == "MSE" else f"{run['loss']} {figure(loss)}"
    age, rows = ago(datetime.fromisoformat(run["created"])), f"{run['rows'] or 0:,}"
    return run["run"], state, age, *([run["model"], rows, error] if run["model"] else [""] * 3)


def _compare(arguments: argparse.Namespace) -> None:
    """Say what changed from run A to run B, and what the gate makes of it."""
    from tdg.refits import standing
    from tdg.refits.overview import difference
    from tdg.report import text
    from tdg.store.runs import open_run

    before, after = (open_run(_located(uri)) for uri in (arguments.before, arguments.after))
    found = difference(before, after)
    if arguments.json:
        print(json.dumps(found, indent=2))
        return
    for key, run in (("A", before), ("B", after)):
        say_field(key, shown_path(run.uri), standing.origin(run.manifest), wrap=False)
    if not found["comparable"]:
        say("They model another response or other groups, so they are not compared.")
        return
    say_field("Changes", *text.changes(found["changes"]))
    for key, (old, new) in found["settings"].items():
        say_field("Setting", f"{key}: {old!s:.80} → {new!s:.80}")
    say_field("Gate", *[*found["causes"], *found["reasons"]] or ["It finds nothing to hold B for."])


def _promote(arguments: argparse.Namespace) -> None:
    """Make a run the current one: accept a held run, or go back to an earlier one."""
    from tdg.refits import standing
    from tdg.refits.promotion import promote
    from tdg.store.cohorts import CohortFolder

    run = promote(_located(arguments.run), arguments.reason)
    cohort, name = CohortFolder.around(run.uri)
    say(f"{shown_path(cohort.uri)} now means {name}: {standing.origin(run.manifest)}.")


def _prune(arguments: argparse.Namespace) -> None:
    """Delete runs by count or age. The current run always stays."""
    from tdg.refits.promotion import expired, obstacle, prune
    from tdg.store.amounts import SECONDS, amount

    if arguments.keep is None and arguments.max_age is None:
        raise InputError("To prune, give --keep, --max-age or both.")
    if (arguments.keep or 0) < 0:
        raise InputError(f"--keep cannot be {arguments.keep}: expected 0 or more.")
    max_seconds = amount(arguments.max_age, SECONDS)
    for cohort in _cohorts(arguments.cohort):
        obstacles = {n: obstacle(cohort, n) for n in expired(cohort, arguments.keep, max_seconds)}
        free = [name for name, reason in obstacles.items() if not reason]
        gone, verb = (
            (free, "would remove") if arguments.dry_run else (prune(cohort, free), "removed")
        )
        say(f"{shown_path(cohort.uri)}: {verb} {count(len(gone), 'run')}.")
        for name in gone:
            say(f"  {name}")
        say_field("Kept", *(f"{name}. {reason}" for name, reason in obstacles.items() if reason))


def _located(given: str) -> str:
    """The folder `given`, or else the cohort or the run of that name under runs/."""
    from tdg.system import files, folders

    uri = files.absolute(given)
    if "/" in given or folders.names(uri):
        return uri
    runs = files.absolute("runs")
    for parent in (runs, *(files.join(runs, name) for name in sorted(folders.names(runs)))):
        if given in folders.names(parent):
            return files.join(parent, given)
    return uri


def _cohorts(given: str) -> list["CohortFolder"]:
    from tdg.store.cohorts import CohortFolder
    from tdg.system import folders

    top = CohortFolder(_located(given))
    inside = (CohortFolder(top.path(name)) for name in sorted(folders.names(top.uri)))
    for candidates in ([top], inside):
        if found := [one for one in candidates if any(one.runs()) or one.last_attempt()]:
            return found
    raise InputError(f"There are no runs in {top.uri}. Give {_COHORT}.")
