"""A cohort's runs and the difference between two, as plain JSON values."""

from typing import Any

from tdg.errors import InputError
from tdg.families import family_of
from tdg.model.summary import compare
from tdg.refits import history, standing
from tdg.refits.gate import judge
from tdg.store import runs
from tdg.store.cohorts import CohortFolder, started

_FIELDS = ("created", "model", "rows", "held_out_loss", "loss", "damage")


def overview(cohort: CohortFolder) -> dict[str, Any]:
    """The runs and the promotions, newest first, and what is amiss. Every file is verified."""
    current = cohort.current()
    records = [_record(cohort, name, current) for name in cohort.runs()]
    damaged = [record["damage"] for record in records if record["current"] and record["damage"]]
    return {
        "cohort": CohortFolder.around(cohort.uri)[1],
        "folder": cohort.uri,
        "current": current,
        "runs": records,
        "promotions": [cohort.signature(one) for one in reversed(cohort.promotions())],
        "warnings": [*damaged, *map("\n".join, standing.troubles(cohort))],
    }


def _record(cohort: CohortFolder, name: str, current: str | None) -> dict[str, Any]:
    folder = cohort.path(name)
    record = {"run": name, "folder": folder, "current": name == current, "state": "damaged"}
    record |= dict.fromkeys(_FIELDS) | {"reasons": [], "created": started(name).isoformat()}
    if damage := runs.damage(folder):
        is_newer = "Upgrade tdg" in damage
        return record | {"damage": damage, "state": "newer format" if is_newer else "damaged"}
    try:
        return record | _described(runs.open_run(folder), name == current)
    except (InputError, LookupError, TypeError) as error:  # pruned meanwhile, or a garbled key
        return record | {"damage": f"The manifest of {folder} cannot be read: {error!r}."}


def _described(run: runs.Run, is_current: bool) -> dict[str, Any]:
    manifest = run.manifest
    if "evaluation" in manifest:
        return {"state": "evaluation", "created": manifest["created"]}
    found, score = standing.objection(run), standing.held_out_score(manifest)[1]
    state = "current" if is_current else "earlier"
    return {
        "state": found.outcome if found and found.outcome != "warned" else state,
        "created": manifest["created"],
        "model": standing.subject(manifest),
        "rows": manifest["rows"],
        "held_out_loss": score and score["mse"],
        "loss": family_of(manifest).loss_name,
        "reasons": history.failed_checks(run),
    }


def difference(before: runs.Run, after: runs.Run) -> dict[str, Any]:
    """What changed, and the gate's reasons against `after`. Unlike models have no `changes`."""
    old, new = before.model(), after.model()
    is_comparable = standing.same_subject(before.manifest, after.manifest)
    # Only the gate that ran at the fit saw the new rows, so its record says more than a new look.
    gate = after.manifest.get("gate") or {}
    if gate.get("run") != CohortFolder.around(before.uri)[1]:
        gate = {"reasons": list(judge(old, new).reasons) if is_comparable else []}
    return {
        "before": before.uri,
        "after": after.uri,
        "comparable": is_comparable,
        "changes": compare(old, new) if is_comparable else None,
        "settings": history.changed_settings(before.manifest, after.manifest),
        "causes": gate.get("causes", []),
        "reasons": gate["reasons"],
    }
