"""`tdg serve`: deployments, schedules, what the UI is told, and who may call it."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pyarrow.parquet as pq
import pytest

from ops.support import (
    COHORT,
    REPOSITORY,
    STAGES,
    TASKS,
    ended,
    estimates,
    eventually,
    flow_runs,
    manifest,
    named,
    of_run,
    small_table,
    start_deployment,
)
from tdg_flows.server.api import Api

NEW_COHORT = {"data": "data.parquet", "response": "y", "groups": "g1,g2", "cv": 2}


def status(api, headers, path="/flows/count", method="POST"):
    connection = HTTPConnection(urlsplit(api.url).netloc, timeout=60)
    body = "{}" if method == "POST" else None
    connection.request(method, "/api" + path, body, {"Content-Type": "application/json", **headers})
    with connection.getresponse() as response:
        return response.status


def test_every_parameter_is_flat_typed_and_described(service):
    deployments = {d["name"]: d for d in service.api.call("/deployments/filter", {})}
    assert deployments.keys() >= {"cohort", "fit", "predict", "transfer", "evaluate", "batch"}
    for deployment in deployments.values():
        schema = deployment["parameter_openapi_schema"]
        assert "$ref" not in json.dumps(schema)
        for parameter in schema["properties"].values():
            assert parameter["description"]
            assert parameter.keys() & {"type", "anyOf"}


def test_tdg_run_uses_the_running_server_and_tells_it_everything(service):
    shell, api = service.shell, service.api
    line = "run cohort.toml --name told --set cache=untouched"
    assert shell.tdg(line).stderr == ""
    (run,) = named(api, "fit told")
    assert run["state_type"] == "COMPLETED"
    tasks = of_run(api, "task_runs", run)
    assert {task["state_type"] for task in tasks} == {"COMPLETED"}

    names = {task["id"]: task["name"].removeprefix("told: ") for task in tasks}
    graph = api.call(f"/flow_runs/{run['id']}/graph-v2")["nodes"]
    parents = {names[key]: {names[p["id"]] for p in node["parents"]} for key, node in graph}
    assert {name.split()[0] for name in parents} == {*STAGES}
    assert parents["rescreen"] == {"ingest", "screen"}
    assert parents["ols"] == {"ingest", "rescreen", "dense"}
    assert parents["gamma mode 2 (g2)"] == {"ols", "svd mode 2 (g2)"}
    assert parents["refine fold 1"] == {"ols", "assemble"}
    assert parents["publish"] == {"select"}

    keys = {artifact["key"] for artifact in of_run(api, "artifacts", run)}
    assert keys >= {f"told-{k}" for k in ("summary", "cells", "spectra", "methods", "warnings")}
    logs = api.call("/logs/filter", {"logs": {"flow_run_id": {"any_": [run["id"]]}}})
    assert any(log["message"].startswith("Wrote ") for log in logs)

    again = shell.tdg(line, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert f"{TASKS} of {TASKS} from the cache" in again.stdout
    rerun = next(other for other in named(api, "fit told") if other["id"] != run["id"])
    states = {task["name"]: task["state_name"] for task in of_run(api, "task_runs", rerun)}
    assert states.pop("told: publish") == "Completed"  # it writes a new run folder
    assert {*states.values()} == {"Cached"}
    assert {task["state_name"] for task in tasks} == {"Completed"}
    imported = {line.rpartition("|")[2].strip() for line in again.stderr.splitlines()}
    assert "prefect" in imported
    assert not imported & {"sklearn", "matplotlib", "pandas"}


@pytest.mark.slow
def test_prefect_deployment_run_starts_a_new_cohort(service, fitted):
    shell, api = service.shell, service.api
    flags = [f"--param={key}={value}" for key, value in (NEW_COHORT | {"name": "new"}).items()]
    shell.run(
        "prefect", "deployment", "run", "tdg-fit/fit", *flags, env={"PREFECT_API_URL": api.url}
    )
    (run,) = eventually(lambda: named(api, "fit new"))
    assert ended(api, run)["state_type"] == "COMPLETED"
    (folder,) = (shell.folder / "runs" / "new").iterdir()
    assert estimates(folder) == estimates(fitted)


def test_one_parameter_overrides_a_cohort_and_the_rest_stand(service):
    run = start_deployment(service.api, "tdg-fit/cohort", ranks="1,1,1", weight="", out="ranked")
    assert ended(service.api, run)["state_type"] == "COMPLETED"
    settings = manifest(service.shell.folder / "ranked")["settings"]
    assert (settings["ranks"], settings["cv"]) == ([1, 1, 1], 2)


@pytest.mark.slow
def test_the_form_that_requires_data_still_takes_a_simulation(service):
    simulation = {"simulate": {"features": 4, "rows": 30}, "response": "y", "groups": "g1,g2"}
    run = start_deployment(service.api, "tdg-fit/fit", **simulation, method="pooled", name="made")
    assert ended(service.api, run)["state_type"] == "COMPLETED"


@pytest.mark.slow
def test_a_served_run_that_is_stuck_times_out_and_frees_its_place(service, listener):
    with service.shell.gate("ingest") as held:
        stuck = {"name": "stuck", "cache": "stuck", "timeout": "30s", "notify": listener.url}
        run = start_deployment(service.api, "tdg-fit/cohort", **stuck)
        process = held()
        assert ended(service.api, run)["state_name"] == "TimedOut"
        eventually(lambda: not process.is_running())
    assert "timed out" in listener.heard[0]["text"]
    assert ended(service.api, run)["state_name"] == "TimedOut"


def test_a_cohort_name_cannot_leave_the_runs_folder(service):
    run = ended(service.api, start_deployment(service.api, "tdg-fit/cohort", name="../outside"))
    assert run["state_type"] == "FAILED"
    assert run["state"]["message"].startswith("The setting 'name' cannot be '../outside'")
    assert not (service.shell.folder / "outside").exists()


def test_the_predict_transfer_and_evaluate_deployments(service, fitted):
    folder, api = service.shell.folder, service.api
    stored = {"run": str(fitted), "data": "data.parquet"}
    runs = [
        start_deployment(api, "tdg-predict/predict", **stored, out="p.parquet", interval=0.9),
        start_deployment(api, "tdg-transfer/transfer", **stored, out="adapted"),
        start_deployment(api, "tdg-evaluate/evaluate", **NEW_COHORT, smallest=2, out="judged"),
    ]
    assert [ended(api, run)["state_type"] for run in runs] == ["COMPLETED"] * 3
    assert {"prediction", "lower", "upper"} <= {*pq.read_schema(folder / "p.parquet").names}
    assert manifest(folder / "adapted")["parent"]["run"] == str(fitted)
    assert any("data:image/png" in str(a["data"]) for a in of_run(api, "artifacts", runs[2]))


def test_a_batch_outlives_and_reports_a_failure(service):
    folder, api = service.shell.folder, service.api
    (folder / "many-bad.toml").write_text(COHORT.replace('"y"', '"yy"'))
    (folder / "many-good.toml").write_text(COHORT)
    run = ended(api, start_deployment(api, "tdg-batch/batch", configs="many-*.toml"))
    assert run["state_type"] == "FAILED"
    assert run["state"]["message"].startswith("1 of 2 cohorts failed.")
    assert "Did you mean 'y'?" in run["state"]["message"]
    (good,) = named(api, "fit many-good")
    assert (good["state_type"], bool(good["parent_task_run_id"])) == ("COMPLETED", True)
    (report,) = of_run(api, "artifacts", run)
    assert "| many-bad | failed" in report["data"]


def test_colliding_writes_are_all_served(service):
    def start(_):
        return service.api.call(path, {"state": {"type": "CANCELLED"}})["id"]

    deployment = service.api.call("/deployments/name/tdg-fit/cohort")
    path = f"/deployments/{deployment['id']}/create_flow_run"
    with ThreadPoolExecutor(2) as pool:
        assert len({*pool.map(start, range(12))}) == 12


def test_other_origins_are_refused(service):
    api, here = service.api, urlsplit(service.api.url)
    assert status(api, {}) == status(api, {"Origin": f"http://{here.netloc}"}) == 200
    for origin in ("http://other.invalid", "http://127.0.0.1:1", "null"):
        assert status(api, {"Origin": origin}) == 403
    rebound = f"other.invalid:{here.port}"
    assert status(api, {"Host": rebound, "Origin": f"http://{rebound}"}) == 403
    upgrade = {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Key": "MDEyMzQ1Njc4OWFiY2RlZg==",
        "Sec-WebSocket-Protocol": "prefect",
    }
    assert status(api, upgrade, "/events/in", "GET") == 101
    assert status(api, upgrade | {"Origin": "http://other.invalid"}, "/events/in", "GET") == 403


def test_serve_refuses_what_it_cannot_do(shell, service):
    def refusal(flags):
        return shell.tdg(f"serve {flags}", status=2).stderr

    assert "--port" in refusal(f"--port {urlsplit(service.api.url).port}")
    assert "without a password" in refusal("--host 0.0.0.0 --port 0")
    (shell.folder / "bad.toml").write_text(COHORT + 'schedule = "daily"')
    assert "'schedule' cannot be 'daily'" in refusal("bad.toml --port 0")
    assert not shell.processes()


@pytest.mark.slow
def test_a_schedule_fires_behind_a_password_and_survives_a_restart(shell):
    every_ten_seconds = 'schedule = "* * * * * */10"\ntimezone = "Asia/Tokyo"'
    (shell.folder / "cohort.toml").write_text(COHORT + every_ten_seconds)
    shell.extra["PREFECT_SERVER_API_AUTH_STRING"] = "me:secret"

    (shell.folder / "gone.toml").write_text(COHORT)

    def completed(api):
        return {run["id"] for run in flow_runs(api, state={"type": {"any_": ["COMPLETED"]}})}

    with shell.serving("cohort.toml", "gone.toml", start_new_session=True) as (process, anonymous):
        assert status(anonymous, {}) == 401
        api = Api(anonymous.url, "me:secret")
        (plan,) = api.call("/deployments/name/tdg-fit/cohort")["schedules"]
        assert plan["schedule"]["timezone"] == "Asia/Tokyo"
        eventually(lambda: completed(api), 300)
        with shell.gate("ingest") as held:
            pq.write_table(small_table(), shell.folder / "same.parquet", compression="gzip")
            (shell.folder / "same.parquet").replace(shell.folder / "data.parquet")
            held()
            before = completed(api)
            os.killpg(process.pid, signal.SIGINT)  # a terminal's Ctrl-C, in the middle of a run
            assert process.wait(120) == 0
            assert "Traceback" not in process.stderr.read()
            assert not shell.processes()

    with shell.serving("cohort.toml") as (process, anonymous):
        api = Api(anonymous.url, "me:secret")
        states = {run["state_type"] for run in flow_runs(api)}
        assert "CANCELLED" in states
        assert "CRASHED" not in states
        assert "gone" not in {found["name"] for found in api.call("/deployments/filter", {})}
        eventually(lambda: completed(api) > before, 300)
        process.terminate()
        assert process.wait(120) == 0
        assert "Traceback" not in process.stderr.read()
        assert not shell.processes()
    assert len(shell.runs()) == 2  # one for each version of the file


@pytest.mark.slow
def test_a_team_server_with_a_process_worker(client, service, fitted):
    client.extra["TDG_WORKSPACE"] = str(client.folder)
    (client.folder / "configs").mkdir()
    (client.folder / "configs" / "pooled.toml").write_text(COHORT.replace("data.", "../data."))
    (client.folder / "prefect.yaml").write_bytes((REPOSITORY / "prefect.yaml").read_bytes())
    client.run("prefect", "work-pool", "create", "tdg", "--type", "process")
    client.run("prefect", "--no-prompt", "deploy", "--all")
    run = start_deployment(service.api, "tdg-batch/nightly")
    client.run("prefect", "worker", "start", "--pool", "tdg", "--run-once")
    assert ended(service.api, run)["state_type"] == "COMPLETED"
    (folder,) = (client.folder / "runs" / "pooled").iterdir()
    assert estimates(folder) == estimates(fitted)

    client.write(small_table(rows=20))  # started by hand, the pool's deployment holds too
    run = start_deployment(service.api, "tdg-batch/nightly")
    # Prefect's own worker logs a traceback for every run that does not complete.
    worker = client.start("prefect", "worker", "start", "--pool", "tdg", "--run-once")
    worker.communicate(timeout=300)
    assert ended(service.api, run)["state_name"] == "Held"
