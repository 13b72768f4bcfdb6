"""Test the difference between two cells or levels, in the mean or in one slope."""

import argparse

from tdg_flows.cli.commands import questions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_run(parser)
    text = "a cell, as its levels joined by ':', or a level, as COLUMN=LEVEL"
    parser.add_argument("a", metavar="A", help=text)
    parser.add_argument("b", metavar="B", help="the cell or level to subtract")
    parser.add_argument("--term", help="compare this feature's slopes, and not the means")
    questions.add_population(parser)


def main(arguments: argparse.Namespace) -> None:
    from tdg.questions.asking import contrast

    asked, a, b = questions.Asked(arguments), arguments.a, arguments.b
    weights = asked.weights()
    with asked.rows(arguments.over, arguments.subject_features) as over, asked.reach() as reach:
        table, notes = contrast(
            asked.model,
            a,
            b,
            over,
            arguments.term,
            arguments.level,
            weights,
            arguments.own_rows,
            reach,
        )
    asked.show(table, notes, labels=3)
