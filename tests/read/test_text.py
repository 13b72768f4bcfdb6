"""Encodings, dialects and headers of text files."""

import gzip
import os
import pickle
from pathlib import Path

import pytest

from tdg.errors import InputError

CLEAN = "site,dose,n\nZürich,1.5,3\nGenève,-0.25,40\nBern,,5\n"
VALUES = {"site": ["Zürich", "Genève", "Bern"], "dose": [1.5, -0.25, None], "n": [3, 40, 5]}
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
QUOTED = "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines())


def indexed(header, start=0):
    rows = (f"{n},{line}\n" for n, line in enumerate(BODY.splitlines(), start))
    return f"{header}\n{''.join(rows)}"


ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
FORMS = {
    "clean": CLEAN,
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    "two marks": "\ufeff\ufeff" + QUOTED,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "no last line end": CLEAN.rstrip(),
    **{repr(sep): CLEAN.replace(",", sep) for sep in ("\t", "|", ";", ", ", " , ")},
    "aligned": "site    dose   n\nZürich  1.5    3\nGenève  -0.25  40 \n  Bern  NA     5\n",
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": QUOTED.replace(".", ","),
    "sep line": "sep=;\n" + SEMICOLONS,
    "quoted": QUOTED,
    "spaces around quotes": QUOTED.replace(",", " , "),
    "title": "Trial\n\n" + CLEAN,
    "padded title": "Trial,,\nExported,2024-01-01,\n,,\n" + CLEAN,
    "title with commas": "Trial, north, final\n\n" + CLEAN,
    "title with commas over semicolons": "Trial, north, final\n" + SEMICOLONS,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "spaces in the header": " site ,dose\u00a0, n\n" + BODY,
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter in the header": f"{HEADER},\n{BODY}",
    "trailing delimiters in the rows": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "one trailing delimiter": CLEAN.replace("40", "40,"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "index": indexed(f",{HEADER}"),
    "index saved twice": indexed(f"Unnamed: 0,{HEADER}"),
    "row names from R": indexed(HEADER, 1),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "?", "#N/A", "None", ".", "-")},
}


@pytest.mark.parametrize("groups", [(), ["SITE "]])
@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_like_a_clean_one(read, form, groups):
    found = read(FORMS[form], groups=groups)
    assert found.columns == VALUES
    assert list(map(str, found.table.schema.types)) == ["string", "double", "int64"]


@pytest.mark.parametrize(
    ("form", "said"),
    [
        ("cp1252", "read as cp1252, which gives 'Zürich'"),
        ("title", "1 line above the table, starting with 'Trial'"),
        ("blank rows", "12 blank rows"),
        ("index", "unnamed index"),
        ("decimal commas", "comma in 'dose' as a decimal mark"),
        ("one trailing delimiter", "first: line 3 of"),
        ("?", "1 value such as '?' as missing, in 'dose'"),
    ],
)
def test_decisions_are_reported(read, form, said):
    assert said in read(FORMS[form]).notes


def test_a_clean_file_needs_no_notes(read):
    assert not read(CLEAN).notes


@pytest.mark.parametrize(
    ("encoding", "sites"),
    [
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"]),
        ("cp1250", ["Łódź", "Wrocław", "Gdańsk", "Częstochowa", "Białystok"]),
        ("cp932", ["東京都", "大阪府", "さいたま市", "つくば市", "北海道"]),
        ("cp1252", ["São Paulo", "Besançon", "20 °C", "£5", "l’Été", "Größe", "µg/m³"]),
    ],
)
def test_code_pages(read, encoding, sites):
    data = ("site,n\n" + "".join(f"{site},1\n" for site in sites)).encode(encoding)
    assert read(data).columns["site"] == sites
    given = read(data, encoding=encoding)
    assert (given.columns["site"], given.notes) == (sites, "")


def test_an_accent_far_down_decides_the_encoding(read):
    data = "site,n\n" + f"{'a' * 100},1\n" * 12_000 + "Genève,2\n"
    assert read(data.encode("cp1252")).columns["site"][-1] == "Genève"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.encode() + b"\xe9,1,2\n", {}, "line 5 of .* not valid utf-8.*'encoding'"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 2 of .*'encoding'"),
        (CLEAN.encode("utf-16")[:-1], {}, "not valid utf-16"),
        (CLEAN.encode("utf-16-le"), {"encoding": "utf-16"}, "not valid utf-16"),
        (b"\0\0\0\0\1\2\3\4", {}, "not text"),
        (gzip.compress(CLEAN.encode() * 50)[:-12], {}, "truncated or damaged gzip"),
        (gzip.compress(CLEAN.encode())[:-8] + bytes(8), {}, "truncated or damaged gzip"),
        ("", {}, "is empty"),
        ("\n \n", {}, "is empty"),
        (CLEAN + "Basel,1\n", {}, "Expected 3 fields.* line 5 of .* has 2"),
        (CLEAN + "Basel,1,5,7\n", {}, "line 5 of .* has 4"),
        ("a,b\n5,2,3\n4,5,6\n", {}, "line 2 of .* has 3"),
        (CLEAN + 'Basel,1,"2\nBern,1,2\n', {}, "quote that opens in line 5"),
        ("a,b\n" + "1,x\n" * 200 + '1,"x\n2,"y\n', {}, "quote that opens in line 202"),
        ("a,b\n" + "1,x\n" * 200 + '1,"x', {}, "quote that opens in line 202"),
        ("a,b;c\nd,e;f\n", {}, "Set 'delimiter'"),
        (BODY, {}, "no header.*'column_names'"),
        ("a,x\nb,y\na,y\nb,x\n", {}, "no header.*'column_names'"),
        (f"{HEADER}\nname,mg,plots\n{BODY}", {}, "line 1 and line 2 .*'header_row'"),
        (CLEAN, {"header_row": 9}, "Correct 'header_row'"),
        (CLEAN, {"column_names": ["a", "b", "c"]}, "set 'header_row' to 1"),
        (BODY, {"column_names": ["a", "b"]}, "line 1 of .* has 3.*'column_names'"),
        ("a,b, a\n1,2,3\n", {}, "More than one column .* 'a'"),
        ("a,,c\n1,2,3\n", {}, "Column 2 has no name"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_doubt_and_damage_are_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (BODY, {"column_names": list(VALUES)}),
        ("\ufeff" + BODY, {"column_names": list(VALUES)}),
        ("Trial\n" + BODY, {"column_names": list(VALUES)}),
        (CLEAN, {"column_names": list(VALUES)}),
        ("a,b,c\n" + BODY, {"column_names": list(VALUES), "header_row": 1}),
        ("a,b,c\n" * 150 + CLEAN, {"header_row": 151}),
        (CLEAN.replace(",", ":"), {"delimiter": ":"}),
        (CLEAN.replace(",,", ",-999.0,"), {"missing": [-999]}),
        (CLEAN.replace(",,", ",(n.d.),"), {"missing": ["(n.d.)"]}),
    ],
    ids=range(9),
)
def test_settings_decide(read, content, options):
    assert read(content, **options).columns == VALUES


def test_a_setting_that_does_not_apply_is_reported(read):
    assert "without 'sheet'" in read(CLEAN, sheet="a").notes


def test_numbers_can_be_column_names(read):
    text, values = "site,2019\na,1\nb,2\n", {"site": ["a", "b"], "2019": [1, 2]}
    assert read(text, groups=["site"]).columns == read(text, header_row=1).columns == values


@pytest.mark.parametrize("end", ["", "\n", "\n\n"])
def test_a_header_alone_is_a_table_with_no_rows(read, end):
    source = read(HEADER + end, groups=["site"]).source
    assert (source.schema.names, source.rows) == (list(VALUES), 0)


def test_rows_know_their_lines(read, small_blocks):
    text, lines = 'Trial\n\n"long\nremark",n\n', []
    for n in range(150):
        lines.append(text.count("\n") + 1)
        text += (f'"a\n\n""b"",",{n}\n' if n % 7 == 0 else f"c,{n}\n") + "\n" * (n % 11 == 0)
    found = read(text)
    assert len(found.source.pieces) > 1
    assert found.columns["n"] == list(range(150))
    assert found.columns["long remark"][:2] == ['a\n\n"b",', "c"]
    assert [int(place.split()[1]) for place in found.places] == lines
    assert found.places[0].endswith("data.csv")
    piece = found.source.pieces[-1]
    assert pickle.loads(pickle.dumps(piece)) == piece
    assert len(pickle.dumps(piece)) < 1000


def test_adult_reads_as_distributed(read):
    path = Path(os.environ.get("TDG_DATA", "")) / "adult.data"
    if not path.exists():
        pytest.skip("TDG_DATA does not name a folder with adult.data")
    with pytest.raises(InputError, match="column_names"):
        read(path, groups=["c8"])
    columns = read(path, groups=["c8"], column_names=[f"c{n}" for n in range(15)]).columns
    assert len(columns["c0"]) == 32_561
    assert (columns["c2"][0], columns["c8"][0], columns["c1"].count(None)) == (77516, "White", 1836)


def test_a_row_of_totals_is_pointed_out(read):
    found = read(CLEAN + "Total,1.25,48\n\n")
    assert found.source.rows == 4
    assert "line 5 of" in found.notes
