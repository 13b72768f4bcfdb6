"""What a breeder reads of a fit: variance components, and a ranking of every line in every cell."""

import numpy as np
import pandas as pd
import pytest

from library.test_dense import GROUPS, trial
from tdg import InputError, TensorDG, load


@pytest.fixture(scope="module")
def study():
    """Forty of the lines were not grown, and neither was the last cell."""
    x, _, y = trial(lines=340, markers=300, own=0.6)
    markers = x.drop(columns=GROUPS).drop_duplicates("line")
    markers = markers.mask((markers.line % 50 == 0).to_numpy()[:, None] & (markers.columns == "m3"))
    old = (x.line < 300) & ((x.site < 2) | (x.year == 0))
    model = TensorDG(GROUPS, "dense", cv=0, subject="line", subject_features=markers)
    plots = x[[*GROUPS, "line"]]
    return plots, markers, model.set_params(subject_effects=True).fit(plots[old], 10 * y[old])


def test_the_variance_components_are_those_that_were_planted(study, tmp_path):
    model = study[2]
    found = {row["source"]: row["variance"] for row in model.summary_["variance_components"]}
    planted = {"features, in common": 100, "features, by site": 36, "subject": 36, "noise": 49}
    assert {name: found[name] for name in planted} == pytest.approx(planted, rel=0.35)
    between = pd.DataFrame(model.summary_["cell_correlation"])
    assert between["0 × 0"]["0 × 1"] > 0.9
    assert between["0 × 0"]["1 × 0"] == pytest.approx(100 / 136, abs=0.12)
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").summary_ == model.summary_
    model.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "features, by site" in page and "The correlation between cells" in page


@pytest.mark.filterwarnings("ignore:Filled in")
def test_a_ranking_is_the_table_that_one_would_build_by_hand(study):
    plots, markers, model = study
    joined = plots.merge(markers, on="line")
    by_hand = plots.assign(prediction=model.predict(joined))
    by_hand["lower"], by_hand["upper"] = model.predict_interval(joined, 0.8)
    by_hand["rank"] = by_hand.groupby(GROUPS).prediction.rank(ascending=False).astype(int)
    by_hand = by_hand.sort_values([*GROUPS, "rank"], ignore_index=True).astype({"line": str})
    found = model.rank_subjects(level=0.8)
    pd.testing.assert_frame_equal(found[by_hand.columns], by_hand, check_dtype=False)
    assert (found.subject_effect.isna() == (found.line.astype(int) >= 300)).all()
    slopes = model.coef_[:, joined.site, joined.year].T
    linear = model.intercept_[joined.site, joined.year] + np.vecdot(
        joined[model.terms_].values, slopes
    )
    new = (joined.line >= 300) & (joined.line % 50 > 0)
    np.testing.assert_allclose(model.predict(plots[new]), linear[new])

    worst = model.rank_subjects(cells={"site": 2}, top=3, ascending=True)
    expected = by_hand[by_hand.site == 2].groupby("year").line.apply(lambda s: s[:-4:-1])
    assert worst.line.tolist() == expected.tolist()
    homes = markers.assign(site=markers.line % 3)
    at_home = model.rank_subjects(homes, within="site")
    assert len(at_home) == 2 * len(homes) and (at_home.line.astype(int) % 3 == at_home.site).all()


def test_a_ranking_says_what_it_lacks(study):
    plots, markers, model = study
    with pytest.raises(InputError, match="needs each subject's 'm7'"):
        model.rank_subjects(markers.drop(columns="m7"))
    with pytest.raises(InputError, match="one row for each 'line'"):
        model.rank_subjects(pd.concat([markers, markers]))
    with pytest.raises(InputError, match="'within'"):
        model.rank_subjects(within="site")
    plain = TensorDG(GROUPS, "pooled", cv=0).fit(plots[GROUPS], plots.line + plots.site)
    with pytest.raises(InputError, match="fitted with 'subject'"):
        plain.rank_subjects(markers)


def test_known_subjects_are_ranked_without_any_feature():
    plots, _, _ = trial(lines=30, markers=3)
    y = np.sin(plots.line.to_numpy()) + np.random.default_rng(0).normal(0, 0.01, len(plots))
    model = TensorDG(GROUPS, "additive", cv=0, subject="line", subject_effects=True)
    best = model.fit(plots[[*GROUPS, "line"]], y).rank_subjects(top=1)
    assert best.line.tolist() == ["14"] * 6
