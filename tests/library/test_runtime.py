"""BLAS threads, the limits of a container, and progress."""

import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before any is limited)
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from tdg import InputError, TensorDG, TensorDGClassifier, simulate
from tdg.estimators import progress
from tdg.system import cgroups, limits, runtime


def blas_threads():
    return {found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="threadpoolctl cannot control this BLAS")
def test_overlapping_threads_are_limited_and_leave_blas_as_it_was():
    first, second = runtime.OneBlasThread(), runtime.OneBlasThread()
    with threadpool_limits(3, "blas"), ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__).result()
        inside = other.submit(blas_threads).result()
        other.submit(second.__exit__).result()
        assert (inside, blas_threads()) == ({1}, {3})
        with threadpool_limits(2, "blas"):
            assert blas_threads() == {2}


@pytest.fixture
def container(tmp_path, monkeypatch):
    def container(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(cgroups, "ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "self")
    return container


@pytest.mark.parametrize(
    "files",
    [
        {"self": "0::/\n", "memory.max": "500000000\n", "cpu.max": "50000 100000\n"},
        {
            "self": "0::/pod/job\n",
            "pod/memory.max": "500000000",
            "pod/cpu.max": "max 100000",
            "pod/job/memory.max": "max",
            "pod/job/cpu.max": "100000 100000",
        },
        {
            "self": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n",
            "memory/memory.limit_in_bytes": "500000000",
            "cpu/cpu.cfs_quota_us": "100000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ],
    ids=["v2", "v2 nested", "v1"],
)
def test_a_containers_limits_hold(container, files):
    container(files)
    assert (runtime.cores(), runtime.memory()) == (1, 500_000_000)
    assert set(runtime.threaded(lambda _: threading.get_ident(), range(4))) == {
        threading.get_ident()
    }
    with pytest.raises(InputError, match=r"container has 0\.5 GB"):
        limits.check_memory(1e9, "Rows", "")


def test_without_limits_the_machine_counts(container):
    container({"self": "1:cpu:/\n", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "1000"})
    assert (cgroups.cpu_limit(), runtime.memory()) == (float("inf"), psutil.virtual_memory().total)


@pytest.mark.parametrize("estimator", [TensorDG, TensorDGClassifier])
def test_a_verbose_fit_names_its_stages_and_changes_nothing(estimator, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    truth = simulate(features=3, levels=(4, 4), rows=60, arms=3, body=3)
    x, y = truth.table(response=False), truth.y > 0 if estimator is TensorDGClassifier else truth.y
    quiet = estimator(truth.groups, "additive", screening=True, cv=2).fit(x, y)
    assert capsys.readouterr() == ("", "")
    verbose = clone(quiet).set_params(verbose=True).fit(x, y)
    out, err = capsys.readouterr()
    stages = [line.split(" s  ")[1] for line in err.splitlines()]
    assert (out, stages[0], stages[-1]) == ("", "ingest", "select")
    assert {"screen", "screen: 50%", "refine, fold 2"} <= set(stages)
    assert (verbose.coef_ == quiet.coef_).all()
