"""Every form of the same genotypes gives the fit of the plain table of doses."""

import re
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from read import panels
from read.conftest import Opened
from read.panels import DOSES, LINES, PAIRS, PLOTS, SNPS, Y, fit, letters
from tdg import InputError, TdgWarning, TensorDG, load
from tdg.read.options import ReadOptions
from tdg.read.subjects import Linked, open_subjects
from tdg.table.source import from_table

pytestmark = pytest.mark.filterwarnings("ignore:Filled")


def saved(table, **options):
    def write(path):
        (table.to_parquet if path.suffix == ".parquet" else table.to_csv)(path, **options)
        return path

    return write


UNNAMED = DOSES.rename_axis(None)
FILES = {
    "a.bed": panels.bed,
    "a.vcf": panels.panel_vcf,
    "a.vcf.gz": panels.panel_vcf,
    "a.hmp.txt": panels.hapmap,
    "a.raw": panels.raw,
    "a.traw": panels.traw,
    "letters.csv": saved(letters()),
    "slashes.csv": saved(panels.calls(lambda a, b: [f"{a}/{a}", f"{b}/{a}", f"{b}/{b}"], "N/N")),
    "phased.csv": saved(panels.calls(lambda a, b: ["0|0", "1|0", "1|1"], ".|.")),
    "unphased.csv": saved(panels.calls(lambda a, b: ["0/0", "0/1", "1/1"], "./.")),
    "parents.csv": saved(panels.calls(lambda a, b: ["A", "H", "B"], "-")),
    "pandas.csv": saved(UNNAMED),
    "pandas.parquet": saved(UNNAMED),
    "r.txt": saved(UNNAMED, sep=" ", index_label=False, na_rep="NA"),
    "r-letters.txt": saved(letters(), sep=" ", index_label=False),
    "columns.csv": saved(DOSES.T, index_label="marker"),
    "corner.csv": saved(DOSES.T, index_label="line"),
    "columns.parquet": saved(DOSES.T),
    "letter-columns.csv": saved(letters().T),
}
FRAMES = {"letters": letters(), "columns": DOSES.T, "letter columns": letters().T}


@pytest.fixture(scope="module")
def expected():
    return fit(DOSES).predict(PLOTS)


def opened(path, keys=("a",)):
    linked = Linked(from_table(pa.table({"id": keys})), "id")
    return Opened(open_subjects(str(path), linked, ReadOptions(), str(path.parent)))


@pytest.mark.parametrize("form", [*FILES, *FRAMES])
def test_each_form_gives_the_fit_of_the_doses(form, tmp_path, expected, monkeypatch):
    for module in ("vcf", "transposed"):
        monkeypatch.setattr(f"tdg.read.genotypes.{module}.BLOCK_VALUES", 300)
    monkeypatch.setattr("tdg.read.genotypes.wide._PIECE_BYTES", 300)
    model = fit(FRAMES[form] if form in FRAMES else FILES[form](tmp_path / form))
    assert [term.split("_")[0] for term in model.terms_] == SNPS
    np.testing.assert_allclose(model.predict(PLOTS), expected, atol=1e-5)
    np.testing.assert_allclose(model.predict(PLOTS[7:9]), expected[7:9], atol=1e-5)


def test_calls_in_the_data_itself_are_doses_unless_declared_categorical(expected):
    X = PLOTS.join(letters(), on="line")
    model = fit(None, X)
    np.testing.assert_allclose(model.predict(X), expected, atol=1e-5)
    np.testing.assert_allclose(model.predict(X[:1]), expected[:1], atol=1e-5)
    with pytest.warns(TdgWarning, match="no category seen in training: 1 value in 'snp0'"):
        model.predict(X[:1].assign(snp0="CC"))
    assert "snp0=GG" in fit(None, X, categorical=["snp0"]).terms_


def test_answers_and_grades_are_no_calls():
    rng = np.random.default_rng(0)
    labels = [["A", "B"], ["A", "B", "C", "D"], ["Y", "N"], ["M", "F"], ["A", "B", "AB", "O"]]
    X = PLOTS.assign(**{f"q{j}": rng.choice(each, 180) for j, each in enumerate(labels * 3)})
    assert all("=" in term for term in fit(None, X).terms_)


def test_numbered_subjects_in_columns(tmp_path, expected):
    numbers = {line: 101 + i for i, line in enumerate(LINES)}
    DOSES.rename(numbers).T.to_csv(tmp_path / "a.csv", index_label="marker")
    plots = PLOTS.assign(line=PLOTS.line.map(numbers))
    np.testing.assert_allclose(fit(tmp_path / "a.csv", plots).predict(plots), expected, atol=1e-5)


def test_row_numbers_are_no_keys(tmp_path):
    DOSES.reset_index(drop=True).to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match="only count the rows"):
        fit(tmp_path / "a.csv", PLOTS.assign(line=[*range(60)] * 3))


@pytest.mark.parametrize("form", ["a.bed", "a.vcf", "a.hmp.txt", "a.raw", "letters.csv"])
def test_swapped_alleles_are_turned_round_by_a_stored_model(form, tmp_path, expected):
    fit(FILES[form](tmp_path / form)).save(tmp_path / "run")
    model = load(tmp_path / "run").set_params(
        subject_features=panels.bed(tmp_path / "b.bed", [1, 8])
    )
    with pytest.warns(TdgWarning, match="Turned round 2 variants.*'snp1.*'snp8"):
        np.testing.assert_allclose(model.predict(PLOTS), expected, atol=1e-5)


def test_other_alleles_are_left_out_by_name_and_another_strand_is_refused(tmp_path):
    model = fit(panels.bed(tmp_path / "a.bed"))
    without = model.set_params(subject_features=DOSES.assign(snp0=np.nan)).predict(PLOTS)
    model.set_params(
        subject_features=panels.bed(tmp_path / "b.bed", pairs=[("A", "C"), *PAIRS[1:]])
    )
    with pytest.warns(TdgWarning, match="'snp0' is A/C and was A/G"):
        np.testing.assert_allclose(model.predict(PLOTS), without, atol=1e-5)
    strand = str.maketrans("ACGT", "TGCA")
    flipped = [(a.translate(strand), b.translate(strand)) for a, b in PAIRS]
    model.set_params(subject_features=panels.bed(tmp_path / "c.bed", pairs=flipped))
    with pytest.raises(InputError, match="opposite strand would explain 12"):
        model.predict(PLOTS)


def test_a_model_without_alleles_says_that_it_cannot_align(tmp_path):
    model = fit(DOSES).set_params(subject_features=panels.bed(tmp_path / "a.bed", [1]))
    with pytest.warns(TdgWarning, match="stores no alleles, so 12 variants could not be aligned"):
        model.predict(PLOTS)


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_stray_word_among_calls_is_named(is_turned, expected):
    calls = letters()
    failed = calls.index[calls.snp2 == "--"][0]
    calls.loc[failed, "snp2"] = "retest"
    calls = calls.T if is_turned else calls
    with pytest.warns(TdgWarning, match="calls in 1 column as labels.*'snp2' has 'retest'"):
        fit(calls)
    np.testing.assert_allclose(fit(calls, missing=["retest"]).predict(PLOTS), expected, atol=1e-5)


def test_subjects_in_columns_without_any_row_are_refused(tmp_path):
    DOSES.T[:0].to_csv(tmp_path / "a.csv", index_label="marker")
    with pytest.raises(InputError, match="subjects in columns, but no rows"):
        fit(tmp_path / "a.csv")


def test_transfer_aligns_too(tmp_path):
    model = fit(panels.bed(tmp_path / "a.bed"))
    same = model.transfer(PLOTS[:40], Y[:40] + 1).coef_
    model.set_params(subject_features=panels.bed(tmp_path / "b.bed", [0, 11]))
    np.testing.assert_allclose(model.transfer(PLOTS[:40], Y[:40] + 1).coef_, same, atol=1e-6)


def test_iids_that_repeat_are_keyed_with_their_family(tmp_path, expected):
    fid, iid = [f"F{i // 20}" for i in range(60)], [str(i % 20) for i in range(60)]
    path = panels.bed(tmp_path / "a.bed", fid=fid, iid=iid)
    apart = PLOTS.assign(line=iid * 3, FID=fid * 3)
    whole = PLOTS.assign(line=apart.FID + "_" + apart.line)
    np.testing.assert_allclose(fit(path, whole).predict(whole), expected, atol=1e-5)
    model = TensorDG(["site", "FID"], subject="line", subject_features=path, cv=0, method="pooled")
    joined = TensorDG(["site", "FID"], subject="line", cv=0, method="pooled")
    X = whole.assign(FID=apart.FID).join(DOSES.loc[PLOTS.line].reset_index(drop=True))
    np.testing.assert_allclose(model.fit(apart, Y).coef_, joined.fit(X, Y).coef_, atol=1e-5)
    with pytest.raises(InputError, match=r"20 IIDs in more than one family.*FID_IID \('F0_0'\)"):
        fit(path, apart.drop(columns="FID"))


def test_what_a_vcf_may_hold(tmp_path):
    records = [
        "1 . A G . PASS . GT 0|1 1/. 1",
        "2 multi C A,T . . . GT 1/2 2|2 0/0",
        "3 dosed A C . . . GT:DS 0/1:0.75 1/1:. ./.:.",
        "4 fixed T . . q10 . GT 0/0 0/0 ./.",
    ]
    found = opened(panels.vcf(tmp_path / "a.vcf", records, ["a", "b", "007"]))
    assert found.columns == {
        "id": ["a", "b", "007"],
        "1:1:G:A": [1, None, 2],
        "multi_A": [1, 0, 0],
        "multi_T": [1, 2, 0],
        "dosed": [0.75, 2, None],
        "fixed": [0, 0, None],
    }
    assert "Haploid" in found.notes and "1 variant whose FILTER" in found.notes


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ("2 b A G . . . GT 0/1", r"Variant 2 of .*a.vcf \(after 1:1\) is damaged"),
        ("2 b A G . . . GT 0/1 0/2", "allele 2, which its ALT does not list"),
        ("2 a A G . . . GT 0/1 0/1", "repeats the variants 'a'"),
    ],
)
def test_a_faulty_variant_is_named(record, message, tmp_path):
    with pytest.raises(InputError, match=message):
        opened(panels.vcf(tmp_path / "a.vcf", ["1 a A G . . . GT 0/1 0/0", record], ["a", "b"]))


@pytest.mark.parametrize("form", ["a.vcf", "a.vcf.gz", "a.hmp.txt", "a.bed"])
def test_a_cut_file_is_refused(form, tmp_path):
    path = FILES[form](tmp_path / form)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match=re.escape(form)):
        opened(path)


def test_a_fault_in_the_second_table_names_its_own_line(tmp_path):
    table = DOSES.astype(object)
    table.iloc[4, 2] = "failed?"
    table.to_csv(tmp_path / "rows.csv")
    table.T.to_csv(tmp_path / "columns.csv")
    with pytest.raises(InputError, match=r"line 6 of \S*rows.csv has 'failed\?'.*missing = "):
        fit(tmp_path / "rows.csv")
    with pytest.raises(InputError, match=r"column 6 of line 4 of \S*columns.csv"):
        fit(tmp_path / "columns.csv")
    assert fit(tmp_path / "columns.csv", missing=["snp2=failed?"]).terms_.count("snp2") == 1


def test_a_missing_extra_gives_the_command_to_install_it(tmp_path, monkeypatch, read):
    for module in ("cyvcf2", "pyreadstat", "rdata"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"pip install '\.\[vcf\]'"):
        opened(panels.panel_vcf(tmp_path / "a.vcf"))
    for name in ("a.sav", "a.rds"):
        with pytest.raises(InputError, match=r"pip install '\.\[surveys\]'"):
            read(b"data", name)
    with pytest.raises(InputError, match="Give it as 'subject_features'"):
        read(tmp_path / "a.vcf")


def test_polars_rows_find_their_subjects_in_columns(expected):
    polars = pytest.importorskip("polars")
    table = polars.from_pandas(pd.DataFrame(DOSES.T).reset_index(names="marker"))
    plots = polars.from_pandas(PLOTS)
    np.testing.assert_allclose(fit(table, plots).predict(plots), expected, atol=1e-5)
