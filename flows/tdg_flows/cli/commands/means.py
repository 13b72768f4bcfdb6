"""Show every cell's mean with its interval, or averages of them."""

import argparse

from tdg.errors import InputError
from tdg_flows.cli.commands import questions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_run(parser)
    questions.add_population(parser)
    text = "give each cell only the rows of --over that have its labels, as from a census"
    parser.add_argument("--own-rows", action="store_true", help=text)
    text = "the group columns to keep, averaging over the others; '' for one overall mean"
    parser.add_argument("--by", metavar="A,B", help=text)
    text = "the cells' sizes in the population: group columns, and one column of numbers"
    parser.add_argument("--weights", metavar="DATA", help=text)
    parser.add_argument("--weight", metavar="COL", help="a column of row weights in --over")


def main(arguments: argparse.Namespace) -> None:
    from tdg.questions.asking import cell_means

    if arguments.weights and arguments.weight:
        raise InputError("Give either --weights for the cells or --weight for the rows.")
    asked = questions.Asked(arguments)
    by = None if arguments.by is None else [n.strip() for n in arguments.by.split(",") if n.strip()]
    weights = arguments.weight or asked.table(arguments.weights)
    with asked.rows(arguments.over, arguments.subject_features) as over:
        table, notes = cell_means(
            asked.model, over, by, weights, arguments.level, arguments.own_rows
        )
    asked.show(table, notes, labels=len(asked.model.groups if by is None else by))
