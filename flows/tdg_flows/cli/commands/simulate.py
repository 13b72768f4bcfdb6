"""Write simulated data and its true coefficients."""

import argparse
import re

from tdg.errors import InputError, count
from tdg_flows.cli.commands import flags
from tdg_flows.console.terminal import say_field

_OPTIONS = (
    ("--features", "P", "the number of features (default: 60)"),
    ("--levels", "A,B", "the levels of each group column (default: 8,8)"),
    ("--ranks", "R0,R1,..", "the Tucker ranks (default: 6,3,3)"),
    ("--rows", "N", "rows in each observed cell (default: 300)"),
    ("--arms", "A", "how many levels form the arms (default: 5)"),
    ("--body", "W", "how many levels form the body (default: 5)"),
    ("--sparsity", "S", "how many features have an effect (default: all)"),
    ("--correlation", "RHO", "between neighbouring features (default: 0)"),
    ("--imbalance", "SD", "the log deviation of the cells' sizes (default: 0)"),
    ("--noise", "SD", "the deviation of the errors (default: 1)"),
    ("--noise-df", "DF", "make the errors Student's t (default: normal)"),
    ("--common", "SHARE", "of a slope's variance that all cells have in common (default: 0)"),
    ("--unshared", "SHARE", "of a slope's variance that is independent in each cell (default: 0)"),
    ("--decay", "POWER", "scale the k-th strongest feature by k^-POWER (default: 0)"),
    ("--seed", "SEED", "(default: 0)"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "a .parquet, .csv or .tsv file; the truth goes beside it, as NAME.truth.parquet"
    parser.add_argument("file", metavar="FILE", help=text)
    for option in _OPTIONS:
        flags.add_setting(parser, *option)


def main(arguments: argparse.Namespace) -> None:
    from tdg.config import simulation_options
    from tdg.read.write import write_table
    from tdg.simulation import simulate
    from tdg.system import files, folders
    from tdg_flows.cli.summary import shown_path

    data = files.absolute(arguments.file)
    truth = re.sub(r"\.\w+(\.gz)?$", "", data) + ".truth.parquet"
    if folders.info(data).is_file and not folders.info(truth).is_file:
        raise InputError(f"{data} exists and was not simulated. Choose another name.")
    simulation = simulate(**simulation_options(flags.settings(arguments)))
    for uri, table in ((data, simulation.table()), (truth, simulation.truth_table())):
        write_table(uri, table.schema, table.to_batches())
    cells = f"{simulation.observed.sum():,} of {count(simulation.observed.size, 'cell')}"
    say_field("Data", f"{shown_path(data)}: {len(simulation.y):,} rows in {cells}", wrap=False)
    say_field("Truth", shown_path(truth), wrap=False)
    groups = ",".join(simulation.groups)
    say_field(
        "Fit it", f"tdg run --data {shown_path(data)} --response y --groups {groups}", wrap=False
    )
