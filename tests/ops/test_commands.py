"""The command line, with --direct."""

import os
import pty
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from ops.support import COHORT, estimates, manifest, small_table


def imports(shell, line):
    lines = shell.tdg(line, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


def test_help_imports_nothing_heavy_and_direct_no_prefect(shell):
    assert not imports(shell, "--help") & {"numpy", "pyarrow", "pydantic", "prefect"}
    assert "prefect" not in imports(shell, "run cohort.toml --direct")


def test_simulate_inspect_run_and_predict(shell):
    shell.tdg("simulate s.csv --features 4 --levels 4,4 --ranks 2,2,2 --arms 3 --body 3 --rows 40")
    assert (shell.folder / "s.truth.parquet").exists()
    seen = shell.tdg("inspect s.csv --groups g1,g2 --response y --write-config s.toml").stdout
    assert "15 of 16 have rows" in seen
    assert "1 without rows can be predicted" in seen

    summary = shell.tdg("run s.toml --direct --set cv=2").stdout
    for words in ("15 of 16 cells", "Support", "Ranks", "runs/s/"):
        assert words in " ".join(summary.split())
    shell.tdg("predict runs/s s.csv --out p.csv --interval 0.95 --direct")
    given, out = (pyarrow.csv.read_csv(shell.folder / name) for name in ("s.csv", "p.csv"))
    assert out.select(given.column_names) == given
    y, lower, upper = (out[name].to_numpy() for name in ("y", "lower", "upper"))
    assert 0.9 < np.mean((lower < y) & (y < upper)) < 1


def test_new_rows_are_read_as_the_runs_data_was(shell):
    table = small_table()
    name = next(name for name in table.column_names if name not in ("y", "g1", "g2"))

    def write(file, value, header):
        column = pa.array([value, *table[name].to_pylist()[1:]])
        changed = table.set_column(table.column_names.index(name), name, column)
        options = pyarrow.csv.WriteOptions(include_header=header)
        pyarrow.csv.write_csv(changed, shell.folder / file, options)

    write("bare.csv", -999, header=False)
    write("named.csv", -999, header=True)
    write("empty.csv", None, header=True)
    names = ",".join(table.column_names)
    shell.fit(f"--direct --data bare.csv --set column_names={names} --set missing=-999")
    predictions = []
    for file in ("bare.csv", "named.csv", "empty.csv"):
        shell.tdg(f"predict runs/cohort {file} --out p.parquet --direct")
        predictions.append(pq.read_table(shell.folder / "p.parquet")["prediction"])
    assert predictions[0] == predictions[1] == predictions[2]


def test_transfer_writes_a_run_like_any_other(shell, fitted):
    shell.write(small_table(seed=1).slice(0, 40), "target.parquet")
    assert "Transfer" in shell.tdg(f"transfer {fitted} target.parquet --out new --direct").stdout
    assert manifest(shell.folder / "new")["parent"]["run"] == str(fitted)
    assert (shell.folder / "new" / "report.html").exists()
    errors = []
    for run in (fitted, "new"):
        shell.tdg(f"predict {run} target.parquet --out p.parquet --direct")
        out = pq.read_table(shell.folder / "p.parquet")
        errors.append(np.mean((out["y"].to_numpy() - out["prediction"].to_numpy()) ** 2))
    assert errors[1] < errors[0]


def test_evaluate_writes_tables_and_a_plot(shell):
    said = shell.tdg("evaluate cohort.toml --smallest 2 --target-rows 10 --out e --direct").stdout
    methods = pq.read_table(shell.folder / "e" / "evaluation.parquet")["method"].to_pylist()
    assert {"auto", "pooled"} <= {*methods}
    assert all(method in said for method in methods)
    assert (shell.folder / "e" / "evaluation.png").read_bytes().startswith(b"\x89PNG")
    refusal = shell.tdg("predict e data.parquet --out p.csv --direct", status=2).stderr
    assert "holds an evaluation" in refusal


def test_a_batch_fits_the_others_when_one_fails(shell, fitted):
    (shell.folder / "bad.toml").write_text(COHORT.replace("data.parquet", "gone.parquet"))
    said = shell.tdg("run bad.toml cohort.toml --direct", status=2).stderr
    assert "1 of 2 cohorts failed" in said
    assert "gone.parquet" in said
    (run,) = (shell.folder / "runs" / "cohort").iterdir()
    assert estimates(run) == estimates(fitted)


def test_out_replaces_only_a_run_and_only_on_request(shell):
    run = shell.fit("--direct --out run")
    assert "--overwrite" in shell.tdg("run cohort.toml --direct --out run", status=2).stderr
    assert manifest(shell.fit("--direct --out run --overwrite --name next"))["cohort"] == "next"
    (run / "mine.txt").touch()
    assert "mine.txt" in shell.tdg("run cohort.toml --out run --overwrite", status=2).stderr


def test_a_terminal_shows_progress(shell):
    ours, theirs = pty.openpty()
    process = shell.start(
        "tdg", "run", "cohort.toml", "--direct", stderr=theirs, env={"TERM": "xterm"}
    )
    os.close(theirs)
    shown = b""
    with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
        while more := terminal.read(4096):
            shown += more
    assert process.wait() == 0
    assert b"cohort: publish" in shown


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit", "invalid choice"),
        ("run", "Give a config file"),
        ("run cohort.toml --grups a,b", "Did you mean '--groups'?"),
        ("run cohort.toml --data dta.parquet", "Did you mean 'data.parquet'?"),
        ("run cohort.toml --groups g1,gg2 --direct", "Did you mean 'g2'?"),
        ("run data.parquet", "Pass data with --data"),
        ("run cohort.toml --direct --dask local", "Leave out --direct"),
        ("predict nowhere data.parquet --out p.csv", "There is no run folder"),
        ("evaluate cohort.toml --folds 1", "'folds' cannot be"),
        ("simulate data.parquet", "was not simulated"),
        ("cache prune --max-size 5", "Give a number and one of"),
    ],
)
def test_a_mistake_is_one_line_and_exit_2(shell, line, words):
    (message,) = shell.tdg(line, status=2).stderr.splitlines()
    assert words in message
