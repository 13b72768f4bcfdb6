"""Genotype files: what reading a large one costs, and how well a change of coding is noticed.

    python -m benchmarks.genotypes read [--subjects 2000] [--variants 100000]
    python -m benchmarks.genotypes shifts --data FOLDER

`read` writes a VCF of random calls. A new process then opens it, and takes it through the stage
`ingest` beside a table with each line in four cells.
`shifts` takes training's profiles from some lines of real panels, and checks batches of others:
as they are, where every alarm is false, and coded otherwise.
"""

import argparse
import gzip
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import print_table
from tdg.checks.shifts import Shifts
from tdg.encode.subjects import join
from tdg.read.options import ReadOptions
from tdg.read.subjects import Linked, open_subjects
from tdg.settings import Columns, Settings
from tdg.stages.ingest import ingest
from tdg.system import runtime
from tdg.table.frames import open_data
from tdg.table.source import from_table

MOST_MARKERS, BATCHES = 2_000, 20


def write_vcf(path: Path, subjects: int, variants: int) -> None:
    rng = np.random.default_rng(0)
    calls = np.array([b"\t0/0", b"\t0/1", b"\t1/1", b"\t./."])
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(b"##fileformat=VCFv4.2\n##contig=<ID=1>\n")
        file.write(b'##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">\n')
        names = "\t".join(f"L{i}" for i in range(subjects))
        file.write(f"#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{names}\n".encode())
        rows = rng.choice(calls, (500, subjects), p=[0.5, 0.3, 0.18, 0.02])
        for j in range(variants):
            start = f"1\t{j + 1}\tsnp{j}\tA\tG\t.\t.\t.\tGT".encode()
            file.write(start + rows[j % len(rows)].tobytes() + b"\n")


def costs(path: str, subjects: int) -> Iterator[tuple[str, str, str]]:
    """The processor time and the peak memory so far, after opening the file and after `ingest`."""

    def so_far(step: str) -> tuple[str, str, str]:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        return step, f"{time.process_time():.0f}", f"{peak:.2f}"

    line, site = np.divmod(np.arange(4 * subjects), 4)
    y = np.random.default_rng(0).normal(size=len(line))
    plots = from_table(pa.table({"line": [f"L{i}" for i in line], "site": site, "y": y}))
    with tempfile.TemporaryDirectory() as folder, runtime.using(shelf=folder):
        markers = open_subjects(path, Linked(plots, "line"), ReadOptions(), folder)
        yield so_far("opening the file")
        columns = Columns(groups=("site",), response="y", subject="line")
        ingest(Settings(), join(plots, markers, "line"), columns)
        yield so_far("ingest")


def show_costs(path: str, subjects: int) -> None:
    header = ["up to the end of", "CPU seconds", "peak GB"]
    print_table("Reading a gzipped VCF", header, costs(path, subjects))


def panels(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """Each panel's lines × markers, and each line's family if it has one."""
    from bed_reader import open_bed

    wheat = pd.read_parquet(folder / "wheat-markers.parquet").select_dtypes("number")
    yield "wheat", wheat.to_numpy(float), None
    with open_bed(folder / "maize.bed") as bed:
        yield "maize", bed.read(np.s_[:, :: bed.sid_count // MOST_MARKERS], dtype="float64"), None
    for name in ("barley", "soynam"):
        names = pq.read_schema(folder / f"{name}.parquet").names
        markers = [each for each in names if each.startswith("m_")]
        markers = markers[:: 1 + len(markers) // MOST_MARKERS]
        family = ["family"] * ("family" in names)
        table = pq.read_table(folder / f"{name}.parquet", columns=markers + family)
        lines = table.take(np.arange(0, len(table), 1 + len(table) // 8_000)).to_pandas()
        lines = lines.drop_duplicates()
        yield name, lines[markers].to_numpy(float), lines.family.to_numpy() if family else None


def shifts(folder: Path) -> None:
    rng, alarms, cases = np.random.default_rng(0), Counter(), Counter()
    for name, x, families in panels(folder):
        order = rng.permutation(len(x))
        old, new = order[: len(x) // 2], order[len(x) // 2 :]
        extra = {"g": np.zeros(len(old), int), "y": rng.normal(size=len(old))}
        source = open_data(x[old], [f"m{j}" for j in range(x.shape[1])], [], extra)
        profiles = ingest(Settings(), source, Columns(groups=("g",), response="y")).encoder.profiles
        low, high = np.nanmin(x), np.nanmax(x)
        swapped = rng.random(x.shape[1]) < 0.05
        codings = {
            "as they are": x,
            "one less": x - 1,
            "halved": x / 2,
            "all swapped": low + high - x,
            "5% swapped": np.where(swapped, low + high - x, x),
        }
        batches = [
            (f"{size} lines", rng.choice(new, size, replace=False))
            for size in (15, 60)
            for _ in range(BATCHES)
        ]
        if families is not None:
            batches += [("one family", new[families[new] == each]) for each in set(families)]
        for batch, rows in batches:
            for coding, coded in codings.items():
                check = Shifts(profiles, np.nanmean(x[old], axis=0))
                check.see(coded[rows])
                alarms[name, batch, coding] += bool(check.notes)
                cases[name, batch, coding] += 1
    rows = [
        (name, batch, cases[name, batch, "halved"], *(alarms[name, batch, c] for c in codings))
        for name, batch in dict.fromkeys(key[:2] for key in cases)
    ]
    print_table("Batches with a warning", ["panel", "batch", "of", *codings], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["read", "shifts"])
    parser.add_argument("--data", type=Path, help="the folder of real data")
    parser.add_argument("--subjects", type=int, default=2_000)
    parser.add_argument("--variants", type=int, default=100_000)
    arguments = parser.parse_args()
    if arguments.part == "shifts":
        shifts(arguments.data)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "calls.vcf.gz")
        write_vcf(path, arguments.subjects, arguments.variants)
        call = f"show_costs({str(path)!r}, {arguments.subjects})"
        code = f"from benchmarks.genotypes import show_costs; {call}"
        subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    main()
