"""Show every cell's mean with its interval, or averages of them."""

import argparse

from tdg_flows.cli.commands import questions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_run(parser)
    questions.add_population(parser)
    text = "the group columns to keep, averaging over the others; '' for one overall mean"
    parser.add_argument("--by", metavar="A,B", help=text)


def main(arguments: argparse.Namespace) -> None:
    from tdg.questions.asking import cell_means

    asked = questions.Asked(arguments)
    by = None if arguments.by is None else [n.strip() for n in arguments.by.split(",") if n.strip()]
    weights = asked.weights()
    with asked.rows(arguments.over, arguments.subject_features) as over, asked.reach() as reach:
        table, notes = cell_means(
            asked.model, over, by, weights, arguments.level, arguments.own_rows, reach
        )
    asked.show(table, notes, labels=len(asked.model.groups if by is None else by))
