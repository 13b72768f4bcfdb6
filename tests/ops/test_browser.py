"""The Prefect UI and the report, in headless Chromium."""

import shutil

import pyarrow as pa
import pytest

from ops.support import (
    TASKS,
    ended,
    eventually,
    named,
    of_run,
    prices,
    small_table,
    spoiled,
    start_deployment,
)

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="no chromium is on PATH")

FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip
LABELS = [
    "<script>alert(1)</script>", "a|b", "$x$", "東京",
    "![x](http://127.0.0.1/x.png)", "*a* `b` \\|", "&amp; www.a.invalid", "<img src=x>",
]  # fmt: skip
TABLE = """() => {
  const table = document.querySelector("table");
  return table && {
    texts: [...table.querySelectorAll("th, td")].map(cell => cell.textContent),
    markup: table.querySelectorAll("a, img, em, code, b").length,
  };
}"""
CUT_OFF = """[...document.querySelectorAll("figure svg, .map")]
  .filter(picture => picture.getBoundingClientRect().right > innerWidth).length"""


@pytest.fixture
def page(service):
    """A page that fails the test if it opens a dialog or asks for anything beyond the server."""
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=120_000)
    strays, allowed = [], (service.api.url.removesuffix("api"), "file:")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS).new_page()
        page.set_default_timeout(120_000)
        page.on("dialog", lambda dialog: (strays.append(dialog.message), dialog.dismiss()))
        page.route(
            lambda url: not url.startswith(allowed),
            lambda route: (strays.append(route.request.url), route.abort()),
        )
        yield page
    assert not strays


def test_the_run_page_artifacts_and_report_show_hostile_labels_as_text(page, client, service):
    from playwright.sync_api import expect

    table = small_table()
    for name, labels in (("g1", LABELS[:4]), ("g2", LABELS[4:])):
        column = table[name].to_pylist()
        renamed = dict(zip(sorted({*column}), labels, strict=True))
        table = table.drop_columns(name).append_column(name, pa.array(map(renamed.get, column)))
    client.write(table.rename_columns({"g1": "<b>$g$|"}))
    folder = client.fit("--name 東京 --groups <b>$g$|,g2")
    (run,) = named(service.api, "fit 東京")
    ui = service.api.url.removesuffix("api") + "v2"

    page.goto(f"{ui}/runs/flow-run/{run['id']}")
    for text in (
        "fit 東京",
        "Completed",
        f"{TASKS} Task runs",
        "東京: svd mode 1 (<b>$g$|) was computed",
    ):
        expect(page.locator("body")).to_contain_text(text)

    artifacts = {
        a["key"].rpartition("-")[2]: a for a in of_run(service.api, "artifacts", run) if a["key"]
    }
    page.goto(f"{ui}/artifacts/artifact/{artifacts['cells']['id']}")
    # The UI may remove the table and draw it again, so it is read at the instant that it is found.
    table = page.wait_for_function(TABLE).json_value()
    assert len(table["texts"]) == 25
    assert {*LABELS} <= {text.replace("\u2060", "") for text in table["texts"]}
    assert not table["markup"]

    page.goto(f"{ui}/artifacts/artifact/{artifacts['spectra']['id']}")
    page.wait_for_function("document.querySelector('img[alt^=Eigenvalues]')?.naturalWidth > 0")

    page.goto((folder / "report.html").as_uri())
    expect(page.locator("#verdict")).to_contain_text("15 of 16 cells have rows")
    assert {*LABELS} <= {*page.locator(".map th").all_inner_texts()}
    assert any("<b>$g$|: rank" in text for text in page.locator("svg text").all_text_contents())
    assert not page.locator("script, img, a, b").count()
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.locator("figure:visible").count() == 1  # the means; the rest are folded away
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    assert page.evaluate(CUT_OFF) == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_form_starts_a_new_cohort(page, service):
    deployment = service.api.call("/deployments/name/tdg-fit/fit")
    page.goto(
        f"{service.api.url.removesuffix('api')}v2/deployments/deployment/{deployment['id']}/run"
    )
    typed = {"data": "data.parquet", "groups": "g1, g2", "response": "y", "name": "typed"}
    described = deployment["parameter_openapi_schema"]["properties"]
    schema = deployment["parameter_openapi_schema"]
    first = sorted(described, key=lambda key: described[key]["position"])[:3]
    assert first == ["data", "response", "groups"]
    assert {*first} == {*schema["required"]}
    assert all(described[key]["description"].startswith("Required.") for key in first)
    for key, value in typed.items():
        help_text = page.get_by_text(described[key]["description"], exact=True)
        help_text.locator("xpath=following::textarea[1]").fill(value)
    with page.expect_response("**/create_flow_run"):
        page.get_by_role("button", name="Submit").click()
    (run,) = eventually(lambda: named(service.api, "fit typed"))
    assert ended(service.api, run)["state_type"] == "COMPLETED"


@pytest.mark.slow
def test_a_quick_run_of_bad_data_is_held_and_its_page_says_why(page, service, listener):
    from playwright.sync_api import expect

    shell, api = service.shell, service.api
    given = {"name": "quick", "data": "quick.csv", "notify": listener.url}
    prices().to_csv(shell.folder / "quick.csv", index=False)
    assert ended(api, start_deployment(api, "tdg-fit/cohort", **given))["state_name"] == "Completed"
    spoiled(prices())["new rows in cents"].to_csv(shell.folder / "quick.csv", index=False)
    for _ in range(2):
        run = ended(api, start_deployment(api, "tdg-fit/cohort", **given))
        assert run["state_name"] == "Held"
    cause = "60 new rows, lines 3,002 to 3,061 of"
    assert cause in listener.heard[-1]["text"]
    assert "To reject it: tdg runs promote" in listener.heard[-1]["text"]
    eventually(lambda: "Held" in {task["state_name"] for task in of_run(api, "task_runs", run)})
    page.set_viewport_size({"width": 1280, "height": 900})
    page.goto(listener.heard[-1]["link"])
    expect(page.get_by_text(cause).first).to_be_in_viewport()

    run = ended(api, start_deployment(api, "tdg-fit/cohort", **given, gate="warn"))
    assert (run["state_name"], listener.heard[-1]["outcome"]) == ("Completed", "warned")
    assert "To go back: tdg runs promote" in listener.heard[-1]["text"]
