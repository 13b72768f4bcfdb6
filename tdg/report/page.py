"""`report.html`: one page that needs no network and runs no script."""

import json
from collections.abc import Mapping
from typing import Any

import jinja2

from tdg.families import family_of
from tdg.model.status import STATUSES
from tdg.report import text


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tdg.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals.update(text=text, statuses=STATUSES)
    return environment


def render_summary(manifest: text.Manifest, parts: Mapping[str, Any]) -> str:
    """The verdict, any warnings and the map of cells, for a notebook."""
    template = _environment().get_template("summary.html.j2")
    return template.render(run=manifest, parts=parts, cell_table="cell_table()")


def render_page(
    manifest: text.Manifest, parts: Mapping[str, Any], objection: text.Objection | None = None
) -> bytes:
    settings = [
        [key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)]
        for key, value in manifest["settings"].items()
        if value not in (None, [], {})
    ]
    stages = [
        [stage["name"], "cached" if stage["cached"] else "computed", f"{stage['seconds']:.2f}"]
        for stage in manifest["stages"]
    ]
    page = (
        _environment()
        .get_template("report.html.j2")
        .render(
            run=manifest,
            family=family_of(manifest),
            objection=objection,
            parts=parts,
            settings=settings,
            stages=stages,
            cell_table="cells.parquet",
        )
    )
    return page.encode()
