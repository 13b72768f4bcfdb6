"""A run in plain words, from its manifest. The terminal, the report and the UI all say the same."""

import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

from tdg.errors import count, listing
from tdg.model.kinds import ROWS, SUBJECTS

if TYPE_CHECKING:
    from tdg.families.family import Family

Manifest = Mapping[str, Any]
Table = tuple[list[str], list[list[str]]]  # the header and the rows
HELD, DOUBTED = "Held: ", "Unlike the run before: "  # how the gate's reasons start as warnings
_NEGLIGIBLE = 0.01  # share of the error: under half a percent of a prediction's typical miss
_NEARLY_NONE = 0.005  # a share that is shown as 0%
_NEAR = 0.05  # a larger gain that few cells leave in doubt is not "nothing"
_WEAK = 0.1  # a correlation that explains 1% of the variance
_REFERENCES = {"mean": "the overall mean", "group means": "the groups' means"}


class Objection(Protocol):
    """What stands against a run, as `tdg.refits.standing` finds it."""

    @property
    def outcome(self) -> str: ...
    @property
    def findings(self) -> tuple[str, ...]: ...
    @property
    def remedies(self) -> tuple[str, ...]: ...


def headline(objection: Objection) -> str:
    if objection.outcome == "warned":
        return "This run went live although it failed checks"
    return "This refit was held, so predictions still come from the run before"


def own_warnings(manifest: Manifest) -> list[str]:
    """The warnings without the gate's reasons, which are shown ahead of all else."""
    return [line for line in manifest["warnings"] if not line.startswith((HELD, DOUBTED))]


def printable(text: object) -> str:
    """`text` on one line, with control and direction characters spelled as escapes."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs", "Zl", "Zp") else char
        for char in str(text)
    )


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:#.{digits}g}"


def verdict(manifest: Manifest) -> list[str]:
    """Which cells can be predicted, how well, against which baseline, for which subjects."""
    return [*overall(manifest), *by_kind(manifest)]


def overall(manifest: Manifest) -> list[str]:
    """The verdict without its figures for each kind of prediction."""
    return [*_for_cells(manifest), *_for_subjects(manifest)]


def by_kind(manifest: Manifest) -> list[str]:
    """The error and the correlation within cells, for each kind of prediction that was tested."""
    errors, sentences = manifest.get("errors") or [], []
    loss, power = ("mean deviance", 1.0) if _has_link(manifest) else ("error", 0.5)
    for error in errors:
        facts = [f"the {loss} is {number(error['mse'] ** power, 3)}"] if errors[1:] else []
        if error["correlation"] is not None:
            facts.append(f"the correlation within cells is {error['correlation']:.2f}")
        if facts:
            sentences.append(f"For {_kind(manifest, error['kind'])}, {_series(facts)}.")
    return sentences


def _kind(manifest: Manifest, kind: str) -> str:
    if kind == ROWS:
        return f"new rows {'of known subjects ' * bool(manifest.get('subjects'))}in cells with rows"
    return f"{kind} in cells with rows" if kind == SUBJECTS else kind


def _for_subjects(manifest: Manifest) -> list[str]:
    if not (found := manifest.get("subjects")):
        return []
    share, name = found["known_share"], f"subjects ({found['column']})"
    kinds = [error["kind"] for error in manifest.get("errors") or []]
    if share is None and SUBJECTS in kinds:
        text = f"The error above is for new {name}, which were held out with all their rows."
    elif share is None:
        text = f"The error above is for known {name}, as held-out rows share them with the fit."
    elif _NEARLY_NONE < share < 1 - _NEARLY_NONE:
        text = f"The error above is for a mix: {share:.0%} of those rows are of known {name}."
    elif share > _NEARLY_NONE:
        text = f"The error above is for known {name}, which have other rows in the fit."
    else:
        text = f"The error above is for new {name}, which have no other rows in the fit."
    if manifest.get("has_subject_effects"):
        return [text, "It leaves out the subjects' own effects. The errors below include them."]
    if SUBJECTS in kinds:
        return [text, "Intervals are for new subjects."]
    loss, power = ("mean deviance", 1.0) if _has_link(manifest) else ("error", 0.5)
    errors = [
        f"{number(found[kind] ** power, 3)} for {kind} subjects"
        for kind in ("known", "new")
        if found[kind] is not None
    ]
    if not errors:
        return [text, "Too few subjects can be held out to compare known ones with new ones."]
    where = "held-out cells" if found["in_held_out_cells"] else "cells with rows"
    return [text, f"In {where}, the {loss} is {_series(errors)}; intervals are for new ones."]


def _for_cells(manifest: Manifest) -> list[str]:
    cells = manifest["cells"]
    total = sum(cells.values())
    unseen = total - cells["observed"]
    sentences = [
        f"{'All ' if not unseen else f'{total - unseen:,} of '}{count(total, 'cell')} have rows."
    ]
    outlooks = {
        "completed": "can be predicted from them",
        "weakly identified": "can be predicted only weakly",
        "not identifiable": "cannot be predicted from this pattern of cells",
        "new level": "belong to levels without any rows",
    }
    if parts := [f"{cells[key]:,} {text}" for key, text in outlooks.items() if cells.get(key)]:
        rest = (
            f"Of the other {unseen:,}, {'; '.join(parts)}" if parts[1:] else f"The other {parts[0]}"
        )
        sentences.append(f"{rest}.")
    held = count(manifest["held_out_cells"], "held-out cell")
    if not manifest["held_out_cells"]:
        sentences.append("No cell was held out, so the error in unseen cells is not measured.")
        if not manifest.get("held_out_rows"):
            return sentences
        held = count(manifest["held_out_rows"]["rows"], "held-out row")
    scores = {score["method"]: score for score in _scores(manifest)}
    own, pooled = scores[manifest["method"]], scores["pooled"]
    held += " of the source data" if manifest["adaptations"] else ""
    response = (
        f"log {manifest['response']}" if manifest.get("log_response") else manifest["response"]
    )
    loss, power = ("deviance", 1.0) if _has_link(manifest) else ("squared error", 0.5)

    def shown(score: Manifest) -> str:
        return number(score["mse"] ** power, 3)

    text = f"In {held}, a prediction of {response} was off by {shown(own)} (root mean square)"
    if _has_link(manifest):
        text = f"In {held}, predictions of {response} had a mean deviance of {shown(own)}"
    references = manifest.get("references") or []
    rivals = [] if own is pooled else [f"{shown(pooled)} for one pooled regression"]
    rivals += [f"{shown(score)} for {_REFERENCES[score['method']]}" for score in references[::-1]]
    sentences.append(f"{text}, against {_series(rivals)}." if rivals else f"{text}.")
    if any(_is_as_good(score, own) for score in references) and not _ranks_rows(manifest):
        if not manifest["features"]:
            return sentences
        where = "held-out cells" if manifest["held_out_cells"] else "held-out rows"
        text = f"The features explain nothing in {where}: predictions are no worse without."
        return [text, *sentences]
    if own is pooled:
        return sentences
    change = f"{abs(own['mse'] / max(pooled['mse'], 1e-300) - 1):.0%}"
    for better, worse, word in ((own, pooled, "less"), (pooled, own, "more")):
        if _is_clear_gain(better, worse, own["se_difference"]):
            text = f"That is {change} {word} {loss} than the pooled regression"
            return [*sentences, f"{text}, a difference beyond chance."]
    return [*sentences, "The data shows no clear difference from the pooled regression."]


def _is_clear_gain(ours: Manifest, theirs: Manifest, standard_error: float | None) -> bool:
    """Over two standard errors, and large enough to matter."""
    gain = theirs["mse"] - ours["mse"]
    return standard_error is not None and gain > max(
        2 * standard_error, _NEGLIGIBLE * theirs["mse"]
    )


def _is_as_good(reference: Manifest, own: Manifest) -> bool:
    """Whether a prediction without features comes near the model, and is not clearly behind."""
    is_near = own["mse"] >= (1 - _NEAR) * reference["mse"]
    return is_near and not _is_clear_gain(own, reference, reference["se_difference"])


def _ranks_rows(manifest: Manifest) -> bool:
    """Whether predictions follow the response within cells, however far off the levels are."""
    errors = manifest.get("errors") or []
    return any((e["correlation"] or 0) > max(_WEAK, 3 / max(e["rows"], 1) ** 0.5) for e in errors)


def _series(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _family(record: Manifest) -> "Family":
    from tdg.families import family_of  # NumPy, which `tdg --help` does without

    return family_of(record)


def _has_link(record: Manifest) -> bool:
    return _family(record).has_link


def loss_name(record: Manifest) -> str:
    return _family(record).loss_name


def _scores(manifest: Manifest) -> list[Manifest]:
    """On held-out cells, or where there are none on held-out rows."""
    return list((manifest.get("held_out_rows") or manifest)["candidates"])


def support(manifest: Manifest) -> str:
    own, used = len(manifest["selected"]), len(manifest["support"])
    text = f"{used:,} of {count(manifest['features'], 'feature')}"
    return text + (f" ({own:,} selected to vary by cell)" if own < used else "")


def methods(manifest: Manifest) -> Table:
    rows = [
        [
            s["method"],
            number(s["mse"]),
            number(s["se"], 2),
            "–" if s["weight"] is None else f"{s['weight']:.2f}",
        ]
        for s in [*_scores(manifest), *(manifest.get("references") or [])]
    ]
    return ["method", f"held-out {loss_name(manifest)}", "s.e.", "weight"], rows


def components(manifest: Manifest) -> Table:
    rows = [
        [one["source"], number(one["variance"], 3), f"{one['share']:.0%}"]
        for one in manifest.get("variance_components") or []
    ]
    return ["source", "variance within cells", "share"], rows


def spectra(manifest: Manifest) -> Table:
    rows = []
    names = ["features", *manifest["levels"]]
    for name, spectrum, rank in zip(names, manifest["spectra"], manifest["ranks"], strict=True):
        checks = ["–", "–", "nothing to compare"]
        if check := spectrum["check"]:
            checks = ["{} / {}".format(*check[key]) for key in ("eigen_ratio", "information")]
            checks.append("fired" if check["violated"] else "passed")
        rows.append([name, str(rank), str(spectrum["rank"]), *checks])
    joint = ["eigen-ratio (joint / arm)", "information (joint / arm)"]
    return ["mode", "rank", "spectral rank", *joint, "rank check"], rows


def adaptations(manifest: Manifest) -> Table:
    rows = []
    for cell in manifest["adaptations"]:
        moved = [f"{term} {change:+.3g}" for term, change in cell["moved"].items()]
        shown = ", ".join(moved[:6]) + (f" and {len(moved) - 6:,} more" if len(moved) > 6 else "")
        rows.append([" × ".join(cell["cell"]), f"{cell['rows']:,}", cell["outcome"], shown])
    return ["cell", "rows", "outcome", "moved"], rows


def changes(comparison: Mapping[str, Any]) -> list[str]:
    """How a run differs from the cohort's previous one."""
    if "rows" not in comparison:
        return [comparison.get("problem", "Nothing: the data, settings and code are the same.")]
    lines = ["Rows: {:,} → {:,}.".format(*comparison["rows"])]
    for key in ("cells", "levels", "terms"):
        for kind in ("new", "lost"):
            if found := comparison[f"{kind}_{key}"]:
                lines.append(f"{kind.capitalize()} {key}: {listing(found)}.")
    lines.append("Ranks: {} → {}.".format(*map(tuple, comparison["ranks"])))
    if comparison["drift"] is not None:
        lines.append(f"Coefficient drift: {comparison['drift']:.1%} of their size.")
    loss = loss_name(comparison)
    return [*lines, f"Held-out {loss}: {' → '.join(map(number, comparison['held_out_mse']))}."]


def evaluation(records: list[dict[str, Any]]) -> Table:
    rows = [
        [
            r["method"],
            number(r["mse"]),
            number(r["se"], 2),
            number(r["vs_pooled"], 3)
            + ("" if r["vs_pooled_se"] is None else f" ± {r['vs_pooled_se']:.3f}"),
            "–" if r["correlation"] is None else f"{r['correlation']:.3f}",
            "–" if r["coverage"] is None else f"{r['coverage']:.1%}",
        ]
        for r in records
    ]
    return [
        "method",
        loss_name(records[0]),
        "s.e.",
        "vs pooled",
        "within-cell r",
        "95% covers",
    ], rows
