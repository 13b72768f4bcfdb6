"""A run as Markdown for the Prefect UI."""

import base64
import re
from collections.abc import Iterable, Mapping
from typing import Any

from tdg.report import text

_MARKS = ("", "○", "△", "✕", "◇")
_MOST_MAPS = 6
# Backslashes, because Prefect's older UI shows character references such as &#60; as they are.
_MARKUP = re.compile(r"[\\`*_\[\]<>|&$~#]|^[-+=]|(?<=\d)[.)](?= )")
# Bare addresses become links even when escaped, unless an invisible word joiner breaks them.
_ADDRESS = re.compile(r"(?<=www)(?=\.)|(?<=tp)(?=s?://)|(?=@)", re.IGNORECASE)


def escape(value: object) -> str:
    """Text that Markdown shows as it is: no link, image, tag or table border comes of it."""
    return _ADDRESS.sub("\u2060", _MARKUP.sub(r"\\\g<0>", text.printable(value)))


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    head, *body = ([*map(escape, row)] for row in (header, *rows))
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *body))


def image(data: bytes, kind: str, description: str) -> str:
    return f"![{description}](data:image/{kind};base64,{base64.b64encode(data).decode()})"


def _bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {escape(line)}" for line in lines)


def objection_artifact(objection: text.Objection | None) -> dict[str, str]:
    if objection is None:
        return {}
    blocks = [_bullets(objection.findings), *map(escape, objection.remedies)]
    return {"gate": "\n\n".join([f"## {text.headline(objection)}", *blocks])}


def run_artifacts(
    manifest: text.Manifest, parts: Mapping[str, Any], folder: str, objection: text.Objection | None
) -> dict[str, str]:
    """Markdown by artifact key."""
    facts = [f"Support: {text.support(manifest)}", f"Ranks: {tuple(manifest['ranks'])}"]
    summary = [
        *objection_artifact(objection).values(),
        escape(" ".join(text.verdict(manifest))),
        _bullets([*facts, f"Run folder: {folder}"]),
    ]
    if manifest["adaptations"]:
        summary += ["## Transfer", table(*text.adaptations(manifest))]
    if manifest.get("variance_components"):
        summary += ["## Variance components", table(*text.components(manifest))]
    if manifest["comparison"]:
        summary += [
            "## Changes since the previous run",
            _bullets(text.changes(manifest["comparison"])),
        ]
    cells = ["Numbers are rows. ○ completed, △ weakly identified, ✕ not identifiable."]
    for one in parts["maps"][:_MOST_MAPS]:
        rows = (
            [r["label"], *(n or _MARKS[status] for n, status in r["cells"])] for r in one["rows"]
        )
        cells += [escape(one["title"]), table([one["corner"], *one["columns"]], rows)]
    if len(parts["maps"]) > _MOST_MAPS:
        cells.append("The report has more.")
    plot = image(parts["plots"]["spectra"].encode(), "svg+xml", "Eigenvalues of each mode")
    sections = {
        "summary": summary,
        "cells": [*cells, table(*parts["reasons"]) if parts["reasons"][1] else ""],
        "spectra": [plot, table(*text.spectra(manifest))],
        "methods": [table(*text.methods(manifest))],
        "warnings": [
            _bullets(manifest["warnings"]) or "None.",
            "## Notes",
            _bullets(manifest["notes"]) or "None.",
        ],
    }
    title = escape(manifest["cohort"])
    pages = {key: "\n\n".join([f"# {title}: {key}", *blocks]) for key, blocks in sections.items()}
    return objection_artifact(objection) | pages
