"""The files of SPSS, Stata, SAS and R, and tables with a response column for each wave."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import tdg
from tdg import InputError, TensorDG
from tdg_flows.cli import carry_out

rng = np.random.default_rng(0)
CODES = pd.DataFrame(
    {
        "region": rng.integers(1, 4, 150),
        "tenure": rng.integers(1, 3, 150),
        "educ": rng.choice([1, 2, 3, 4, 5, 1, 2, 3, 4, 5, 8, 9], 150),
    },
    dtype=float,
)
CODES["score"] = np.clip(CODES.educ % 7 + CODES.tenure + rng.integers(-1, 2, 150), 1, 7)
LABELS = {
    "region": {1: "North", 2: "East", 3: "Süd"},
    "tenure": {1: "owns", 2: "rents"},
    "educ": {1: "none", 8: "don't know", 9: "refused"},
    "score": dict(enumerate(["worst", "bad", "poor", "fair", "good", "fine", "best"], 1)),
}
CLEAN = CODES.assign(
    region=CODES.region.map(LABELS["region"]),
    tenure=CODES.tenure.map(LABELS["tenure"]),
    educ=CODES.educ.mask(CODES.educ > 5),
)
QUICK = ["--direct", "--method", "pooled", "--set", "cv=0"]


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TDG_HOME", str(tmp_path / "home"))
    return tmp_path


def sav(path, table=CODES, **options):
    declared = {"educ": [{"lo": 8, "hi": 9}]}
    pyreadstat.write_sav(
        table, path, variable_value_labels=LABELS, missing_ranges=declared, **options
    )
    return path


def dta(path):
    pyreadstat.write_dta(CODES.astype(int), path, variable_value_labels=LABELS)
    return path


def test_an_spss_file_gives_the_fit_and_the_predictions_of_the_clean_table(here):
    roles = ["--groups", "region", "--response", "score", "--out", "run"]
    assert carry_out(["run", "--data", str(sav(here / "a.sav")), *roles, *QUICK]) == (None, 0)
    X = CLEAN.drop(columns="score")
    clean, model = TensorDG("region", method="pooled", cv=0).fit(X, CLEAN.score), tdg.load("run")
    assert model.levels_ == [["East", "North", "Süd"]] and model.terms_ == clean.terms_
    np.testing.assert_allclose(model.coef_, clean.coef_, atol=1e-8)
    few = CODES.educ == 1  # here every value of educ has a label, yet it stays a number
    sav(here / "b.zsav", CODES[few], compress=True)
    assert carry_out(["predict", "run", "b.zsav", "--direct", "--out", "p.csv"]) == (None, 0)
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, clean.predict(X[few]), atol=1e-8)


def test_stata_codes_that_are_labelled_but_not_declared_get_a_warning(read, tmp_path):
    found = read(dta(tmp_path / "a.dta"))
    assert "8 is \"don't know\" and 9 is 'refused'" in found.notes
    assert 'missing = ["educ=8", "educ=9"]' in found.notes
    found = read(tmp_path / "a.dta", missing=["educ=8", "educ=9"], numeric=["score"])
    pd.testing.assert_frame_equal(found.table.to_pandas(), CLEAN, check_dtype=False)
    assert "refused" not in found.notes and found.places[2].startswith("row 3 of")


def test_sas_and_portable_files(read, tmp_path):
    pyreadstat.write_xport(CODES, tmp_path / "a.xpt")
    pyreadstat.write_por(CODES, tmp_path / "a.por")
    for name in ("a.xpt", "a.por"):
        np.testing.assert_array_equal(read(tmp_path / name).table.to_pandas(), CODES)
    whole = (tmp_path / "a.xpt").read_bytes()
    with pytest.raises(InputError, match="holds 2 data sets"):
        read(whole + whole[240:], "two.xpt")
    with pytest.raises(InputError, match="last row is incomplete"):
        read(whole[:-80], "cut.xpt")


def test_r_tables(read, tmp_path):
    table = CLEAN.astype({"region": "category", "tenure": object, "educ": "Int32"})
    table.index = pd.RangeIndex(1, 151)
    rdata.write_rds(tmp_path / "a.rds", table)
    found = read(tmp_path / "a.rds").table.to_pandas()
    pd.testing.assert_frame_equal(found, CLEAN, check_dtype=False)
    rdata.write_rda(tmp_path / "a.RData", {"first": table[:5], "second": table})
    with pytest.raises(InputError, match=r"'first', 'second'\. Set 'sheet'"):
        read(tmp_path / "a.RData")
    assert read(tmp_path / "a.RData", sheet="second").source.rows == 150
    with pytest.raises(InputError, match="truncated, damaged"):
        read((tmp_path / "a.rds").read_bytes()[:-30], "cut.rds")


@pytest.mark.parametrize(("name", "write"), [("a.sav", sav), ("a.dta", dta)])
def test_a_cut_file_gets_one_message(name, write, read, tmp_path):
    with pytest.raises(InputError, match=f"{name} is truncated, damaged or no S"):
        read(write(tmp_path / name).read_bytes()[:-40], name)


def waves():
    wide = pd.DataFrame({"id": range(80), "sex": ["f", "m"] * 40, "age": rng.normal(40, 9, 80)})
    for wave in (1, 2, 3):
        wide[f"bmi_w{wave}"] = (20 + wave * wide.age / 20 + rng.normal(size=80)).round(wave - 1)
    wide.loc[3, "bmi_w2"], wide.loc[5, "bmi_w3"] = np.nan, -9
    return wide.astype({"bmi_w1": int})


def test_response_columns_give_the_fit_of_the_long_table(here):
    (wide := waves()).to_csv("wide.csv", index=False)
    long = wide.melt(["id", "sex", "age"], var_name="wave", value_name="bmi")
    long.to_csv("long.csv", index=False)
    roles = ["--groups", "sex,wave", "--response", "bmi", "--subject", "id", *QUICK]
    roles += ["--set", "missing=bmi=-9"]
    turned = ["--data", "wide.csv", "--response-columns", "bmi_*", "--out", "wide"]
    assert carry_out(["run", *roles, *turned]) == (None, 0)
    assert carry_out(["run", *roles, "--data", "long.csv", "--out", "long"]) == (None, 0)
    model = tdg.load("long")
    np.testing.assert_allclose(tdg.load("wide").coef_, model.coef_, atol=1e-8)
    for data in ("wide.csv", "long.csv"):
        assert carry_out(["predict", "wide", data, "--direct", "--out", "p.csv"]) == (None, 0)
        np.testing.assert_allclose(pd.read_csv("p.csv").prediction, model.predict(long), atol=1e-8)
    message, status = carry_out(["run", *roles, *turned, "--overwrite", "--groups", "sex"])
    assert status == 2 and "exactly one of 'groups' must be a new name" in message


def test_inspect_suggests_response_columns(here, capsys):
    waves().to_csv("wide.csv", index=False)
    assert carry_out(["inspect", "wide.csv"]) == (None, 0)
    assert 'response_columns = ["bmi_*"]' in " ".join(capsys.readouterr().out.split())
    message, status = carry_out(["inspect", "wide.csv", "--groups", "sex", "--response", "bmi"])
    assert status == 2 and 'response_columns = ["bmi_*"]' in message
    CLEAN.to_csv("plain.csv", index=False)
    assert carry_out(["inspect", "plain.csv"]) == (None, 0)
    assert "response_columns" not in capsys.readouterr().out
