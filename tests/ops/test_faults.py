"""Real processes, stopped or starved at chosen instants. Nothing is lost, and a rerun resumes."""

import json
import resource
import shutil
import signal

import pytest

from ops.support import (
    STAGES,
    computed,
    ended,
    estimates,
    eventually,
    finish,
    free_port,
    manifest,
    named,
    of_run,
    wide_table,
)
from tdg.system import files


@pytest.mark.slow
def test_sigkill_in_each_stage(shell, fitted):
    earlier = shell.fit("--direct --set cache=other")
    for point in [*STAGES, "folder"]:
        with shell.gate(point) as held:
            process = shell.start("tdg", "run", "cohort.toml", "--direct")
            held().kill()
            finish(process, -signal.SIGKILL)
        assert shell.runs() == [earlier]
        entries = (shell.home / "cache").glob("entries/*.json")
        done = {json.loads(entry.read_text())["entry"]["stage"] for entry in entries}
        assert done >= {*STAGES[: [*STAGES, "folder"].index(point)]}
    assert earlier.name in shell.tdg("predict runs/cohort data.parquet --out p.csv --direct").stdout
    resumed = shell.fit("--direct")
    assert computed(manifest(resumed)) == []
    assert estimates(resumed) == estimates(earlier) == estimates(fitted)


@pytest.mark.parametrize(
    "stop",
    [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)],
    ids=["ctrl-c", "sigterm"],
)
def test_a_signal_cancels_the_run_in_the_midst_of_a_stage(client, service, fitted, stop):
    with client.gate("assemble") as held:
        process = client.start("tdg", "run", "cohort.toml", "--name", stop.name)
        held().send_signal(stop)
        assert "Stopped" in finish(process, 128 + stop).stderr
    assert named(service.api, f"fit {stop.name}")[0]["state_type"] == "CANCELLED"
    assert not client.runs()
    assert not client.processes()
    resumed = client.fit("--direct")
    assert computed(manifest(resumed)) == STAGES[STAGES.index("assemble") :]
    assert estimates(resumed) == estimates(fitted)


@pytest.mark.slow
def test_a_killed_command_and_a_killed_server_leave_nothing_in_the_way(shell, fitted):
    with shell.gate("ols") as held:
        process = shell.start("tdg", "run", "cohort.toml")
        held().kill()
        finish(process, -signal.SIGKILL)
    eventually(lambda: not shell.processes())

    with shell.gate("assemble") as held:
        process = shell.start("tdg", "run", "cohort.toml")
        (server,) = held().children()
        server.kill()
        assert "stopped answering" in finish(process, 1).stderr
    assert not shell.processes()
    assert not shell.runs()

    with shell.serving() as (_, api):
        resumed = shell.fit()
        states = ["CRASHED", "CRASHED", "COMPLETED"]
        eventually(lambda: [run["state_type"] for run in named(api, "fit cohort")] == states)
    assert computed(manifest(resumed)) == STAGES[STAGES.index("assemble") :]
    assert estimates(resumed) == estimates(fitted)


@pytest.mark.slow
def test_the_next_run_removes_what_a_killed_one_was_writing(shell):
    with shell.gate("folder") as held:
        process = shell.start("tdg", "run", "cohort.toml", "--direct", "--method=pooled")
        held().kill()
        finish(process, -signal.SIGKILL)
    assert list(shell.folder.glob("runs/cohort/*.partial"))
    shell.fit("--direct --method pooled")
    assert not list(shell.folder.rglob("*.partial"))


@pytest.mark.parametrize("how", ["--direct", pytest.param("--name=late", marks=pytest.mark.slow)])
def test_a_run_that_is_stuck_times_out_with_an_alert(client, service, listener, how):
    with client.gate("ingest"):
        line = f"run cohort.toml {how} --timeout 3s --set notify={listener.url}"
        assert "'timeout' of 3s" in client.tdg(line, status=1, apart=True).stderr
    assert "timed out" in listener.heard[0]["text"]
    assert not client.runs()
    if how != "--direct":
        assert named(service.api, "fit late")[0]["state_name"] == "TimedOut"


def test_a_server_that_is_down(shell):
    url = f"http://127.0.0.1:{free_port()}/api"
    message = shell.tdg("run cohort.toml", env={"PREFECT_API_URL": url}, status=1).stderr
    assert url in message
    assert "--direct" in message


def test_a_full_disk(shell, fitted):
    def room_for(size):
        return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    def refused(line, path):
        message = shell.tdg(line, preexec_fn=room_for(2000), status=1).stderr
        assert f"The disk is full: cannot write {path}" in message
        assert ("tdg cache prune" in message) == (path.name == "cache")

    refused("run cohort.toml --direct --out run", shell.home / "cache")
    assert not (shell.folder / "run").exists()
    run = shell.fit("--direct --out run")
    refused("run cohort.toml --direct --out run --overwrite", run)
    refused("predict run data.parquet --out p.csv --direct", shell.folder / "p.csv")
    assert estimates(run) == estimates(fitted)
    assert not (shell.folder / "p.csv").exists()
    assert not list(shell.folder.rglob("*.partial"))


@pytest.mark.parametrize(
    "direct", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["direct", "prefect"]
)
def test_input_that_changes_while_it_is_read_is_read_again(client, direct):
    client.write(wide_table(0))
    with client.gate("object") as held:
        process = client.start("tdg", "run", "cohort.toml", "--name=moving", *["--direct"] * direct)
        held()
        client.write(wide_table(1))
    finish(process)
    (run,) = client.runs()
    digest = files.file_digest(str(client.folder / "data.parquet"))
    assert manifest(run)["inputs"] == {"data.parquet": digest}
    assert estimates(run) == estimates(client.fit("--direct --set cache=other"))


def test_input_that_changes_after_ingest_does_not_reach_the_run(shell, fitted):
    with shell.gate("screen") as held:
        process = shell.start("tdg", "run", "cohort.toml", "--direct")
        held()
        shell.write(wide_table())
    finish(process)
    (run,) = shell.runs()
    assert manifest(run)["inputs"] == manifest(fitted)["inputs"]
    assert estimates(run) == estimates(fitted)


def test_an_io_error_is_retried_and_truncated_parquet_is_not(client, service):
    def attempts(name):
        run = ended(service.api, named(service.api, f"fit {name}")[0])
        (task,) = eventually(lambda: of_run(service.api, "task_runs", run))
        assert task["state_type"] == "FAILED"
        return task["run_count"]

    (client.folder / "loop").mkdir()
    (client.folder / "loop" / "entries").symlink_to("entries")
    message = client.tdg("run cohort.toml --name retried --set cache=loop", status=1).stderr
    assert "Could not read or write" in message
    assert attempts("retried") == 4

    data = client.folder / "data.parquet"
    data.write_bytes(data.read_bytes()[:-100])
    message = client.tdg("run cohort.toml --name truncated", status=2).stderr
    assert "data.parquet is truncated" in message
    assert attempts("truncated") == 1
    assert message == f"tdg: {named(service.api, 'fit truncated')[0]['state']['message']}\n"


def test_two_runs_at_once_on_one_cache(shell, fitted):
    with shell.gate("ols") as held:
        slow = shell.start("tdg", "run", "cohort.toml", "--direct")
        held()
        shell.fit("--direct")
    finish(slow)
    assert [estimates(run) for run in shell.runs()] == [estimates(fitted)] * 2


def test_two_runs_cannot_share_a_folder(shell):
    with shell.gate("folder") as held:
        slow = shell.start("tdg", "run", "cohort.toml", "--direct", "--out", "run")
        held()
        shell.fit("--direct --out run --name first")
    assert "Choose another folder" in finish(slow, 2).stderr
    assert manifest(shell.folder / "run")["cohort"] == "first"


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("arrays.parquet", b"PAR1", "arrays.parquet does not match its checksum"),
        ("model.json", None, "model.json is missing"),
        ("manifest.json", b'{"format', "manifest.json is not valid JSON"),
        ("manifest.json", b'{"format_version": 99}', "format_version 99"),
    ],
)
def test_a_damaged_or_newer_run_folder_is_refused(shell, fitted, name, content, words):
    file = shutil.copytree(fitted, shell.folder / "run") / name
    file.write_bytes(content) if content else file.unlink()
    assert words in shell.tdg("predict run data.parquet --out p.csv --direct", status=2).stderr


def test_a_damaged_earlier_run_does_not_stop_a_refit(shell):
    (shell.fit("--direct") / "manifest.json").write_text("")
    assert "damaged" in manifest(shell.fit("--direct"))["comparison"]["problem"]
