"""Who is told of a held or failed refit, and that the target's secret stays one."""

import base64
import json
import socketserver
import sys
import threading

import pytest

from ops.support import (
    COHORT,
    SECRET,
    ended,
    finish,
    free_port,
    manifest,
    named,
    small_table,
    start_deployment,
)
from tdg.config import load_config
from tdg_flows.alerts import notifying
from tdg_flows.alerts.outcomes import Alerts

MESSAGE = notifying.Message("prices", "failed", None, "No column <!channel>.")


@pytest.mark.slow
def test_a_webhook_hears_of_held_and_failed_refits(shell, listener):
    (shell.folder / "cohort.toml").write_text(f'{COHORT}gate = "hold"\nnotify = "{listener.url}"')
    said = shell.tdg("run cohort.toml --direct").stdout
    assert not listener.heard
    shell.write(small_table(rows=20))
    held = shell.fit("--direct", status=3)
    (shell.folder / "data.parquet").rename(shell.folder / "moved.parquet")
    said += shell.tdg("run cohort.toml --direct", status=2).stderr
    assert [(m["cohort"], m["outcome"], m["run"]) for m in listener.heard] == [
        ("cohort", "held", str(held)),
        ("cohort", "failed", None),
    ]
    assert "The rows fell from 600 to 300." in listener.heard[0]["text"]
    assert listener.paths == [f"/hook?token={SECRET}"] * 2
    predicted = shell.tdg("predict runs/cohort moved.parquet --out p.csv --direct").stdout
    assert "The latest refit failed" in predicted
    assert SECRET not in said + predicted
    assert shell.files_with(SECRET) == ["cohort.toml"]


def test_a_schedule_repeats_a_notice_only_if_it_was_not_delivered(shell, listener, capsys):
    path, runs = str(shell.folder / "cohort.toml"), str(shell.folder / "runs")
    alerts = Alerts(load_config(path, notify=listener.url, runs=runs), scheduled=True)
    listener.status = 500
    alerts.failed("One.")
    assert capsys.readouterr().err.endswith("It answered with HTTP status 500.\n")
    listener.status = 200
    for reason in ("One.", "One.", "Two."):
        alerts.failed(reason)
    assert [message["text"] for message in listener.heard] == ["One.", "One.", "Two."]


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_webhook_that_has_moved_gets_the_body_and_the_password(listener, status):
    url = f"http://ann:p%40ss@127.0.0.1:{listener.server_port}/moved/{status}/new"
    assert notifying.send(url, MESSAGE) == []
    assert (listener.paths, listener.heard[0]["text"]) == (["/new"], MESSAGE.text)
    assert listener.logins == [f"Basic {base64.b64encode(b'ann:p@ss').decode()}"]


def test_a_redirect_that_is_not_followed_is_no_delivery(listener):
    here = f"127.0.0.1:{listener.server_port}"
    for url in (
        f"http://{here}/moved/302//localhost:{listener.server_port}/",  # another host's name
        f"http://{here}{'/moved/302' * 9}/",
        f"json://{here}/moved/302/new",
    ):
        (problem,) = notifying.send(url, MESSAGE)
        assert problem.startswith("Could not notify")
    assert not listener.heard


@pytest.mark.slow
def test_refits_that_overlap_notify_once(shell, listener):
    (shell.folder / "cohort.toml").write_text(f'{COHORT}gate = "hold"\nnotify = "{listener.url}"')
    shell.fit("--direct --method pooled")
    shell.write(small_table(rows=20))
    with shell.gate("folder") as held:
        slow = shell.start("tdg", "run", "cohort.toml", "--direct", "--method=pooled")
        held()
        run = shell.fit("--direct --method pooled", status=3)
    finish(slow, 3)
    (message,) = listener.heard
    assert message["link"] == (run / "report.html").as_uri()
    assert f"To accept it: tdg runs promote {run}" in message["text"]


def test_apprise_targets_and_variables(listener, monkeypatch):
    monkeypatch.setenv("HOOK", listener.url.replace("http:", "json:"))
    assert notifying.send("env:HOOK", MESSAGE) == []
    (heard,) = listener.heard
    assert heard["title"] == "tdg: the refit of prices failed"
    assert heard["message"] == "No column ‹!channel›."


def test_mail():
    class Smtp(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"220 ready\r\n")
            in_body = False
            for line in self.rfile:
                lines.append(line)
                if in_body and line != b".\r\n":
                    continue
                in_body = line.upper() == b"DATA\r\n"
                self.wfile.write(b"354 go on\r\n" if in_body else b"250 ok\r\n")

    lines = []
    with socketserver.TCPServer(("127.0.0.1", 0), Smtp) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        at = f"127.0.0.1:{server.server_address[1]}"
        assert notifying.send(f"mailto://{at}?from=a@b.invalid&to=c@b.invalid", MESSAGE) == []
    assert b"the refit of prices failed" in b"".join(lines).replace(b"_", b" ")


@pytest.mark.parametrize("scheme", ["http", "json"])
def test_a_target_that_is_down_is_a_warning_without_its_url(scheme, caplog):
    caplog.set_level("DEBUG")
    (problem,) = notifying.send(f"{scheme}://127.0.0.1:{free_port()}/{SECRET}", MESSAGE)
    assert problem.startswith("Could not notify")
    assert SECRET not in problem + caplog.text


@pytest.mark.parametrize("target", [SECRET, f"pigeon://{SECRET}", "env:TDG_UNSET", "[1]"])
def test_a_bad_target_is_refused_without_quoting_it(shell, target):
    message = shell.tdg(f"run cohort.toml --direct --set notify={target}", status=2).stderr
    assert "The setting 'notify'" in message
    assert SECRET not in message


@pytest.mark.slow
def test_a_block_and_a_url_typed_into_the_form(client, service, listener):
    save = (
        "from prefect.blocks.notifications import CustomWebhookNotificationBlock as Block\n"
        f"Block(name='n', url={listener.url!r}, json_data={{'text': '{{{{body}}}}'}}).save('team')"
    )
    client.run(sys.executable, "-c", save)
    line = "run cohort.toml --name blocked --response yy --set notify=block:custom-webhook/team"
    client.tdg(line, status=2)
    (heard,) = listener.heard
    assert "no column 'yy'" in heard["text"]

    run = start_deployment(service.api, "tdg-fit/cohort", response="yy", notify=listener.url)
    assert SECRET not in json.dumps(ended(service.api, run))
    assert listener.heard[1]["outcome"] == "failed"


@pytest.mark.slow
def test_a_list_of_features_beyond_prefects_limit(client, service):
    features = [name for name in small_table().column_names if name not in ("y", "g1", "g2")]
    features *= 30_000
    assert len(json.dumps(features)) > 512 * 1024
    (client.folder / "cohort.toml").write_text(f"{COHORT}features = {json.dumps(features)}")
    assert manifest(client.fit("--name long"))["settings"]["features"] == features
    (run,) = named(service.api, "fit long")
    assert len(json.dumps(run["parameters"])) < 10_000
