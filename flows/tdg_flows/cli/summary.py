"""The few lines that close a command."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from tdg.errors import Note, count
from tdg.report import text
from tdg_flows.console.terminal import say_field, say_table

if TYPE_CHECKING:
    from tdg.refits.standing import Objection
    from tdg_tasks.steps.publishing import Published


def shown_path(uri: str) -> str:
    """Relative to the working folder, where it lies within."""
    with suppress(ValueError):
        return str(Path(uri).relative_to(Path.cwd()))
    return uri


def show_notes(notes: Iterable[Note]) -> None:
    notes = list(notes)
    say_field("Notes", *(note.text for note in notes if not note.warning))
    say_field("Warnings", *(note.text for note in notes if note.warning))


def _objection(published: "Published") -> "Objection | None":
    from tdg.refits.standing import objection
    from tdg.store.runs import Run

    has_reasons = (published.manifest.get("gate") or {}).get("reasons")
    return objection(Run(published.folder, published.manifest)) if has_reasons else None


def show_run(published: "Published") -> None:
    manifest = published.manifest
    groups = " × ".join(f"{name} ({len(levels):,})" for name, levels in manifest["levels"].items())
    say_field("Cohort", f"{manifest['cohort']}: {count(manifest['rows'], 'row')}, {groups}")
    if found := _objection(published):
        say_field(found.outcome.capitalize(), *found.findings)
        if found.outcome == "warned":  # the error that follows a held run has its own
            say_field("", *found.remedies, wrap=False)
    if manifest["yes"]:
        say_field("Response", f"{manifest['response']}, where {manifest['yes']!r} counts as yes")
    say_field("Verdict", " ".join(text.verdict(manifest)))
    say_field("Support", text.support(manifest))
    say_field("Ranks", tuple(manifest["ranks"]))
    if manifest["adaptations"]:
        rows = text.adaptations(manifest)[1]
        say_field("Transfer", *("{} (rows: {}): {}. Moved: {}".format(*row) for row in rows[:12]))
        say_field("", *([f"and {len(rows) - 12:,} more, in the report"] if rows[12:] else []))
    elif manifest["held_out_cells"] or manifest["held_out_rows"]:
        say_table(*text.methods(manifest), key="Methods")
    if manifest.get("variance_components") and not manifest["adaptations"]:
        say_table(*text.components(manifest), key="Variance")
    if manifest["comparison"] and "replaces" not in manifest["comparison"]:  # that is a warning
        say_field("Changes", " ".join(text.changes(manifest["comparison"])))
    say_field("Warnings", *text.own_warnings(manifest))
    say_field("Advice", *manifest["advice"])
    show_notes(published.notes)
    stages, notes = manifest["stages"], len(manifest["notes"])
    say_field(
        "Stages", f"{sum(stage['cached'] for stage in stages)} of {len(stages)} from the cache"
    )
    say_field("Run", shown_path(published.folder), wrap=False)
    report = f"{shown_path(published.folder)}/report.html"
    say_field("Report", report + (f" (with {count(notes, 'note')})" if notes else ""), wrap=False)
