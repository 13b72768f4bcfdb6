"""Predict every subject in every cell, and rank the subjects within each."""

import argparse

from tdg_flows.cli.commands import questions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_run(parser)
    text = "a table with one row for each subject to rank (default: that of the run)"
    parser.add_argument("--subject-features", metavar="PATH", help=text)
    text = "a cell (A:B) or level (COLUMN=LEVEL) to rank in; may be repeated (default: all)"
    parser.add_argument("--cells", action="append", metavar="CELLS", help=text)
    text = "group columns of that table, such as a family, in which a subject keeps its own level"
    parser.add_argument("--within", default="", metavar="A,B", help=text)
    parser.add_argument("--top", type=int, metavar="N", help="keep the first N ranks of each cell")
    parser.add_argument("--ascending", action="store_true", help="rank the lowest prediction first")
    parser.add_argument("--level", type=float, default=0.95, help="of intervals (default: 0.95)")


def main(arguments: argparse.Namespace) -> None:
    from tdg.estimators.base import IN_MEMORY
    from tdg.questions.ranking import Ranking, known_keys, rank_subjects
    from tdg.read.options import ReadOptions
    from tdg.read.subjects import Linked, open_subjects
    from tdg.store.cache import Cache
    from tdg.system import files
    from tdg.table.source import from_table
    from tdg_flows.cli.commands import flags

    asked = questions.Asked(arguments)
    model, settings = asked.model, asked.run.manifest.get("settings", {})
    subject, encoder = settings.get("subject"), model.encoder
    labels = [*encoder.categories, *model.groups]
    linked = Linked(from_table(known_keys(model, subject)), subject, labels, encoder.variants)
    stored = {key: value for key, value in settings.items() if key in ReadOptions.model_fields}
    options = ReadOptions.checked(
        **stored | {"numeric": encoder.numeric} | flags.settings(arguments)
    )
    within = [name.strip() for name in arguments.within.split(",") if name.strip()]
    ranking = Ranking(arguments.cells, within, arguments.top, arguments.ascending, arguments.level)
    path, table = arguments.subject_features or settings.get("subject_features"), None
    with Cache.at(None).scratch() as folder:
        if path and path != IN_MEMORY:
            asked.protect(path)
            table = open_subjects(files.anchor(path), linked, options, folder)
        answer, notes = rank_subjects(model, subject, table, ranking)
    asked.show(answer, notes, labels=len({*model.groups, subject}))
