"""Say which cells to sample next, and how many rows in each."""

import argparse

from tdg.report.text import number
from tdg_flows.cli.commands import questions
from tdg_flows.console.terminal import say_field


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_run(parser)
    text = "how many rows can be had; with --costs, the budget"
    parser.add_argument("--rows", type=float, required=True, metavar="N", help=text)
    text = "a cell (A:B) or level (COLUMN=LEVEL) whose error counts; may be repeated (default: all)"
    parser.add_argument("--target", action="append", metavar="CELLS", help=text)
    text = "a cell or level that cannot be sampled; may be repeated"
    parser.add_argument("--exclude", action="append", metavar="CELLS", help=text)
    text = "a row's cost: group columns, and one column of numbers (default: 1)"
    parser.add_argument("--costs", metavar="DATA", help=text)


def main(arguments: argparse.Namespace) -> None:
    from tdg.questions.asking import sampling_plan

    asked = questions.Asked(arguments)
    costs = asked.table(arguments.costs)
    with asked.reach() as reach:
        plan = sampling_plan(
            asked.model, arguments.rows, arguments.target, arguments.exclude, costs, reach
        )
    asked.show(plan.table, plan.notes, labels=len(asked.model.groups))
    before, after = (number(error**0.5, 3) for error in (plan.before, plan.after))
    text = f"{plan.gain:.0%} less squared error expected in the cells' estimates"
    say_field("Gain", f"{text}: from {before} to {after} (root mean square).")
