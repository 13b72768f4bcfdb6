"""Cohort files, as people and their editors write them."""

import codecs

import pytest

from ops.support import COHORT, REPOSITORY
from tdg.config import load_config, name_from, read_toml, write_toml
from tdg.errors import InputError

ACCENTED = 'data = "données.csv"\nresponse = "café"\ngroups = ["a", "b"]\n'


@pytest.fixture
def load(tmp_path):
    def load(content, **overrides):
        path = tmp_path / "cohort.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(str(path), **overrides)

    return load


@pytest.mark.parametrize(
    "path", sorted((REPOSITORY / "configs").glob("*.toml")), ids=lambda p: p.stem
)
def test_the_shipped_configs_load(path):
    assert load_config(str(path)).title == path.stem


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (b"", "cp1252"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_configs_saved_on_windows(load, mark, encoding):
    saved = load(mark + ACCENTED.replace("\n", "\r\n").encode(encoding))
    assert saved == load(ACCENTED)
    assert saved.response == "café"


def test_paths_are_relative_to_the_config_and_flags_to_the_working_folder(
    load, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path.parent)
    assert load(COHORT).data == str(tmp_path / "data.parquet")
    assert load(COHORT.replace('"data.parquet"', "'in\\a.csv'")).data == str(tmp_path / "in/a.csv")
    assert load(COHORT, data="b.csv").data == str(tmp_path.parent / "b.csv")
    assert load(COHORT, data="s3://bucket/b/").data == "s3://bucket/b"


def test_a_link_is_followed_only_when_a_run_starts(load, tmp_path):
    (tmp_path / "data.parquet").symlink_to("monday.parquet")
    assert load(COHORT).data == str(tmp_path / "data.parquet")
    assert load(COHORT.replace("data.", "sub/../data.")).data == str(tmp_path / "data.parquet")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (COHORT + "rank = [1, 1, 1]", "Did you mean 'ranks'"),
        (COHORT.replace("response", "respons"), "Did you mean 'response'"),
        (COHORT + 'method = "best"', "'method' cannot be 'best'"),
        (COHORT + 'name = "../up"', "'name' cannot be"),
        (COHORT + 'name = ".."', "'name' cannot be"),
        (COHORT + 'dask = "yes"', "'dask' cannot be"),
        (COHORT + "cv = 3", "not valid TOML"),
        (COHORT.replace("data.parquet", "C:\\Users\\a.csv"), "forward slashes"),
        (COHORT.replace("data.parquet", "in\\new.csv"), "forward slashes"),
        (COHORT.replace('data = "data.parquet"', ""), "'data' is required"),
    ],
)
def test_a_mistake_is_named(load, content, words):
    with pytest.raises(InputError, match=words):
        load(content)


@pytest.mark.parametrize(
    ("path", "name"), [("a/b c.csv.gz", "b-c"), ("s3://x/東京/", "東京"), ("..", "cohort")]
)
def test_names_from_files(path, name):
    assert name_from(path) == name


def test_a_written_config_reads_back(tmp_path):
    values = {
        "data": str(tmp_path / "a.csv"),
        "groups": ['a"b', "東京"],
        "recode": {"a b": {"\\": "x"}},
    }
    write_toml(tmp_path / "new.toml", values)
    assert read_toml(str(tmp_path / "new.toml")) == values | {"name": "new"}
    with pytest.raises(InputError, match="Choose another name"):
        write_toml(tmp_path / "new.toml", values)
