"""A real scheduler, two worker processes and an S3-compatible server, all on loopback."""

import sys
from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass
from subprocess import DEVNULL

import pyarrow.parquet as pq
import pytest
from distributed import Client, get_task_stream
from pyarrow import fs

from ops.support import (
    COHORT,
    TASKS,
    Shell,
    estimates,
    eventually,
    finish,
    free_port,
    listens,
    manifest,
    named,
    of_run,
    wide_table,
)

QUIET = {"stdout": DEVNULL, "stderr": DEVNULL}


@dataclass
class Cluster:
    shell: Shell
    client: Client
    s3: fs.S3FileSystem

    @property
    def flag(self):
        return f"--dask {self.client.scheduler.address}"

    def add_worker(self):
        options = ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
        address = self.client.scheduler.address
        self.shell.start(
            "dask", "worker", address, *options, "--dashboard-address=127.0.0.1:0", **QUIET
        )


@pytest.fixture(scope="module")
def cluster(site, service, tmp_path_factory):
    """Its shell has the wide cohort in 4 files, both in wide/ and in s3://bucket/wide."""
    store, scheduler = free_port(), free_port()
    extra = {
        "PREFECT_API_URL": service.api.url,
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{store}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
    }
    shell = Shell(tmp_path_factory.mktemp("cluster"), site, extra)
    with closing(shell), pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        shell.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", store, **QUIET)
        options = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        shell.start("dask", "scheduler", f"--port={scheduler}", *options, **QUIET)
        eventually(lambda: listens(store) and listens(scheduler))
        s3 = fs.S3FileSystem(
            access_key="dummy", secret_key="dummy", region="us-east-1",
            endpoint_override=extra["AWS_ENDPOINT_URL"], allow_bucket_creation=True,
        )  # fmt: skip
        s3.create_dir("bucket")
        pq.write_to_dataset(wide_table(), shell.folder / "wide", partition_cols=["g1"])
        fs.copy_files(str(shell.folder / "wide"), "bucket/wide", destination_filesystem=s3)
        with Client(f"tcp://127.0.0.1:{scheduler}", set_as_default=False, timeout=120) as client:
            cluster = Cluster(shell, client, s3)
            cluster.add_worker()
            cluster.add_worker()
            client.wait_for_workers(2, timeout=120)
            yield cluster


@pytest.fixture(scope="module")
def expected(cluster):
    run = cluster.shell.fit("--direct --data wide --set cache=alone")
    return pytest.approx(estimates(run), rel=0, abs=1e-10)


def workers_by_task(stream):
    workers = defaultdict(set)
    for record in stream.data:
        workers[record["key"].partition("-")[0]].add(record["worker"])
    return workers


def test_passes_over_rows_are_spread_and_all_storage_may_be_s3(cluster, expected, service):
    shell, bucket = cluster.shell, "s3://bucket"
    places = f"--data {bucket}/wide --set cache={bucket}/cache --set runs={bucket}/runs"
    with get_task_stream(cluster.client) as stream:
        assert shell.tdg(f"run cohort.toml --name far {places} {cluster.flag}").stderr == ""
    workers = workers_by_task(stream)
    assert [len(workers[f"{stage}_pass"]) for stage in ("ingest", "screen", "ols")] == [2, 2, 2]
    (run,) = named(service.api, "fit far")
    assert [t["state_type"] for t in of_run(service.api, "task_runs", run)] == ["COMPLETED"] * TASKS

    (folder,) = cluster.s3.get_file_info(fs.FileSelector("bucket/runs/far"))
    stored = pq.read_table(f"{folder.path}/coefficients.parquet", filesystem=cluster.s3)
    assert stored["estimate"].to_pylist() == expected

    # An upload that was cut short: it has no manifest, so it is passed over.
    cut = "bucket/runs/far/29990101T000000.000Z-abcdef"
    for name in (".unfinished", "model.json"):
        cluster.s3.open_output_stream(f"{cut}/{name}").close()
    line = f"predict {bucket}/runs/far {bucket}/wide --out {bucket}/p.parquet --direct"
    assert folder.base_name in shell.tdg(line, apart=True).stdout
    assert pq.read_table("bucket/p.parquet", filesystem=cluster.s3).num_rows == 600

    later = "bucket/runs/far/29980101T000000.000Z-abcdef"
    fs.copy_files(folder.path, later, cluster.s3, cluster.s3)
    shell.tdg(f"runs promote s3://{folder.path}", apart=True)
    said = shell.tdg(f"runs prune {bucket}/runs --keep 0", apart=True).stdout
    assert said.splitlines() == [f"{bucket}/runs/far: removed 1 run.", f"  {later[-27:]}"]
    assert cluster.s3.get_file_info(later).type == fs.FileType.NotFound
    pruned = shell.tdg(f"cache prune --max-size 0 --cache {bucket}/cache", apart=True)
    assert f"Removed {TASKS} results" in pruned.stdout


@pytest.mark.slow
def test_a_worker_killed_mid_run(cluster, expected):
    shell = cluster.shell
    with shell.gate("screen") as held:
        line = f"run cohort.toml --data wide --set cache=killed --out survived {cluster.flag}"
        process = shell.start("tdg", *line.split())
        worker = held()
        assert "worker" in worker.cmdline()
        worker.kill()
        finish(process)
    cluster.add_worker()
    cluster.client.wait_for_workers(2, timeout=120)
    assert estimates(shell.folder / "survived") == expected


@pytest.mark.slow
def test_evaluation_folds_are_spread(cluster):
    shell = cluster.shell
    with shell.gate("trial") as held:
        process = shell.start(
            "tdg", *f"evaluate cohort.toml --folds 2 --out e1 {cluster.flag}".split()
        )
        assert "worker" in held().cmdline()  # and while it is held, the other finishes a fold
        entries = shell.home / "cache" / "entries"
        eventually(lambda: any("trial" in path.read_text() for path in entries.glob("*.json")))
    finish(process)
    shell.tdg("evaluate cohort.toml --folds 2 --out e2 --direct --set cache=alone")
    far, near = ([r["mse"] for r in manifest(shell.folder / e)["evaluation"]] for e in ("e1", "e2"))
    assert far == pytest.approx(near, rel=1e-10)


@pytest.mark.slow
def test_cohorts_are_spread(cluster, fitted):
    shell = cluster.shell
    (shell.folder / "one.toml").write_text(COHORT + 'out = "one"')
    (shell.folder / "two.toml").write_text(COHORT + 'out = "two"')
    with shell.gate("ingest") as held:
        process = shell.start("tdg", *f"run one.toml two.toml {cluster.flag}".split())
        assert "worker" in held().cmdline()  # and while it is held, the other fits a cohort
        eventually(lambda: (shell.folder / "one").exists() or (shell.folder / "two").exists())
    finish(process)
    for name in ("one", "two"):
        assert estimates(shell.folder / name) == pytest.approx(estimates(fitted), rel=0, abs=1e-10)


@pytest.mark.slow
def test_a_local_cluster_lasts_for_the_command(client, fitted):
    with client.gate("screen") as held:
        process = client.start("tdg", "run", "cohort.toml", "--dask=local", "--out=run", "--name=n")
        held()
        sockets = [one for child in client.processes() for one in child.net_connections()]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
    assert finish(process).stderr == ""
    assert not client.processes()
    assert estimates(client.folder / "run") == pytest.approx(estimates(fitted), rel=0, abs=1e-10)


@pytest.mark.slow
def test_a_scheduler_that_is_down(client):
    message = client.tdg(f"run cohort.toml --dask tcp://127.0.0.1:{free_port()}", status=1).stderr
    assert "No Dask scheduler" in message


@pytest.mark.slow
def test_a_scheduler_that_is_lost_mid_run(client):
    port, host = free_port(), ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    address = f"tcp://127.0.0.1:{port}"
    scheduler = client.start("dask", "scheduler", f"--port={port}", *host, **QUIET)
    client.start("dask", "worker", address, "--no-nanny", *host, **QUIET)
    eventually(lambda: listens(port))
    with client.gate("screen") as held:
        process = client.start("tdg", "run", "cohort.toml", "--name=lost", "--dask", address)
        held()
        scheduler.kill()
        (message,) = finish(process, 1).stderr.splitlines()
    assert "The connection to the Dask scheduler was lost." in message


@pytest.mark.slow
def test_the_last_worker_is_lost_mid_run(client, listener):
    port, host = free_port(), ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    address = f"tcp://127.0.0.1:{port}"
    client.start("dask", "scheduler", f"--port={port}", *host, **QUIET)
    client.start("dask", "worker", address, "--no-nanny", *host, **QUIET)
    eventually(lambda: listens(port))
    with client.gate("screen") as held:
        line = f"run cohort.toml --name=alone --dask {address} --set notify={listener.url}"
        process = client.start("tdg", *line.split())
        held().kill()
        warning, error = finish(process, 1).stderr.splitlines()
    assert "has no worker. The run waits 120 s" in warning
    assert "had no worker for 120 s" in error
    assert "had no worker" in listener.heard[0]["text"]
