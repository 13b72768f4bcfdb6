"""What a rerun recomputes, and looking after the cache."""

import os
import shutil
import time

import pyarrow.parquet as pq
import pytest

from ops.support import STAGES, computed, estimates, manifest, small_table


def test_a_rerun_recomputes_only_what_changed(shell, fitted):
    first = shell.fit("--direct")
    assert computed(manifest(first)) == STAGES
    assert estimates(first) == estimates(fitted)

    (shell.folder / "data.parquet").touch()
    second = shell.fit("--direct")
    assert second != first
    assert computed(manifest(second)) == []
    assert manifest(second)["comparison"] == {"run": str(first)}
    assert estimates(second) == estimates(first)

    ranked = manifest(shell.fit("--direct --ranks 1,1,1"))
    assert computed(ranked) == STAGES[STAGES.index("svd") :]
    assert ranked["ranks"] == [1, 1, 1]


def test_new_bytes_under_the_same_name_and_time_are_refitted_and_compared(shell):
    data = shell.folder / "data.parquet"
    first, before = shell.fit("--direct"), data.stat()
    shell.write(small_table(seed=1, rows=50))
    os.utime(data, ns=(before.st_atime_ns, before.st_mtime_ns))
    second = shell.fit("--direct")
    assert computed(manifest(second)) == STAGES
    changes = manifest(second)["comparison"]
    assert changes["run"] == str(first)
    assert changes["rows"] == [600, 750]
    assert changes["drift"] > 0.1
    assert {"new_cells", "new_levels", "new_terms", "ranks", "held_out_mse"} <= changes.keys()
    assert "Rows: 600 → 750." in (second / "report.html").read_text(encoding="utf-8")


def test_new_library_code_recomputes(shell, tmp_path):
    shell.site = shutil.copytree(shell.site, tmp_path / "site")
    shell.fit("--direct", apart=True)
    with (shell.site / "tdg" / "algebra" / "tensor.py").open("a") as helper:
        helper.write("CHANGED = True\n")
    assert computed(manifest(shell.fit("--direct", apart=True))) == STAGES


def test_deleted_and_damaged_cache_files_are_rebuilt(shell, fitted):
    shell.fit("--direct")
    for folder in ("objects", "entries"):
        deleted, cut, flipped, *_ = sorted((shell.home / "cache" / folder).iterdir())
        deleted.unlink()
        cut.write_bytes(cut.read_bytes()[:100])
        data = bytearray(flipped.read_bytes())
        data[len(data) // 2] ^= 1
        flipped.write_bytes(data)
    rebuilt = shell.fit("--direct")
    assert computed(manifest(rebuilt))
    assert estimates(rebuilt) == estimates(fitted)
    assert computed(manifest(shell.fit("--direct"))) == []


def test_a_hive_folder_fits_like_one_file(shell, fitted):
    pq.write_to_dataset(small_table(), shell.folder / "hive", partition_cols=["g1"])
    (shell.folder / "latest").symlink_to("hive")
    run = shell.fit("--direct --data latest")
    assert [name[:3] for name in manifest(run)["inputs"]] == ["g1="] * 4
    assert estimates(run) == pytest.approx(estimates(fitted), abs=1e-8)


def test_the_cache_is_shown_and_pruned_by_age_and_size(shell):
    cache = shell.home / "cache"
    shell.fit("--direct")
    month_ago = time.time() - 30 * 86400
    for entry in (cache / "entries").iterdir():
        os.utime(entry, (month_ago, month_ago))
    shell.fit("--direct --ranks 1,1,1")
    shown = shell.tdg("cache").stdout
    assert all(stage in shown for stage in STAGES)

    assert "Removed 12 results" in shell.tdg("cache prune --max-age 7d").stdout
    assert computed(manifest(shell.fit("--direct --ranks 1,1,1"))) == []

    (cache / "objects" / "mine.txt").write_text("kept")
    shell.tdg("cache prune --max-size 20KB")
    assert sum(path.stat().st_size for path in cache.rglob("*.*")) <= 20_004
    shell.tdg("cache prune --max-size 0")
    assert [path.name for path in cache.rglob("*.*")] == ["mine.txt"]
