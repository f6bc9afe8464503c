"""A file as people save it gives the same result as a clean one."""

import gzip

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchirt as ti

ROWS = [
    ["id", "ses", "Q1", "Q2", "Qé"],
    ["007", "-0.25", "1", "0", "1"],
    ["012", "1.5", "0", "", "1"],
    ["100", "0.75", "1", "1", "0"],
    ["101", "2.25", "0", "0", ""],
]
ANSWERS = np.array([[1, 0, 1], [0, np.nan, 1], [1, 1, 0], [0, 0, np.nan]])
FRAME = pd.DataFrame({"id": ["007", "012", "100", "101"], "ses": [-0.25, 1.5, 0.75, 2.25]}).join(
    pd.DataFrame(ANSWERS, columns=ROWS[0][2:])
)


def text(separator=",", end="\n", rows=ROWS, words=None, pad=""):
    cells = [[pad + (words or {}).get(cell, cell) + pad for cell in row] for row in rows]
    return "".join(separator.join(row) + end for row in cells)


def assert_clean(data):
    assert list(data.items) == ["Q1", "Q2", "Qé"]
    assert list(data.persons) == ["007", "012", "100", "101"]
    assert list(data.person_table["ses"]) == [-0.25, 1.5, 0.75, 2.25]
    np.testing.assert_array_equal(data.dense(), ANSWERS)


FORMS = {
    "clean": text().encode(),
    "semicolons and decimal commas": text(";").replace(".", ",").encode(),
    "tabs": text("\t").encode(),
    "spaces": text("  ", words={"": "NA"}).encode(),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text("\t", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": text().encode("utf-16-be"),
    "Windows-1252": text(end="\r\n").encode("cp1252"),
    "blank rows": ("\n" + text(end="\n\n") + ",,,,\n").encode(),
    "title": ("Spring test, form A\n\n" + text()).encode(),
    "padded title": ("Spring test,,,,\n" + text()).encode(),
    "stray spaces": text(pad=" ").encode(),
    "TRUE and FALSE": text(words={"1": "TRUE", "0": "FALSE"}).encode(),
    "1.0": text(words={"1": "1.0", "0": "0.0"}).encode(),
    "NA": text(words={"": "NA"}).encode(),
    "dot": text(words={"": "."}).encode(),
    "R write.csv": text(rows=[[f'"{n or ""}"', *row] for n, row in enumerate(ROWS)]).encode(),
    "R write.table": text(" ", rows=[ROWS[0], *([f'"{n}"', *ROWS[n]] for n in range(1, 5))], words={"": "NA"}).encode(),
    "Excel's separator line": ("sep=;\n" + text(";")).encode(),
    "trailing separator": text(end=",\n").encode(),
    "gzip": gzip.compress(text().encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(form, tmp_path):
    (tmp_path / "data.csv").write_bytes(FORMS[form])
    assert_clean(ti.read(tmp_path / "data.csv", items="Q*"))


@pytest.mark.parametrize("suffix", ["xlsx", "sav", "dta", "parquet"])
def test_other_formats(suffix, tmp_path):
    import pyreadstat

    writers = {
        "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2),
        "sav": lambda path: pyreadstat.write_sav(FRAME, path, variable_value_labels={"Q1": {0: "wrong", 1: "right"}}),
        "dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
        "parquet": FRAME.to_parquet,
    }
    writers[suffix](str(path := tmp_path / f"data.{suffix}"))
    assert_clean(ti.read(path, items="Q*"))


def test_a_file_with_no_header_keeps_its_first_person(tmp_path):
    (tmp_path / "data.dat").write_text(text(" ", rows=[row[2:] for row in ROWS[1:]], words={"": "."}))
    data = ti.read(tmp_path / "data.dat")
    assert list(data.items) == ["item1", "item2", "item3"]
    np.testing.assert_array_equal(data.dense(), ANSWERS)


@pytest.mark.parametrize("convert", [np.array, torch.tensor, pd.DataFrame, np.ma.masked_invalid, np.ndarray.tolist])
def test_arrays_tensors_and_frames(convert):
    np.testing.assert_array_equal(ti.Responses(convert(ANSWERS)).dense(), ANSWERS)


def test_a_long_table_equals_the_wide_one():
    long = FRAME.melt(["id", "ses"], var_name="question", value_name="score").dropna()
    assert_clean(ti.read(long, person="id", item="question", response="score"))


def test_codes_are_settled_by_their_options():
    assert_clean(ti.read(FRAME.fillna({"Q2": 9, "Qé": -1}), items="Q*", missing=[9, -1]))
    assert_clean(ti.read(FRAME.assign(**FRAME[ROWS[0][2:]] + 1), items="Q*", recode={1: 0, 2: 1}))
    letters = FRAME.assign(Q1=list("ABaC"), Q2=["A", None, "D", "B"], Qé=["C", "C", "A", None])
    assert_clean(ti.read(letters, items="Q*", key="ADC"))


def test_a_person_who_answered_nothing_keeps_their_row():
    data = ti.Responses(np.vstack([ANSWERS, [np.nan] * 3]))
    assert len(data.persons) == 5
    assert "1 persons answered nothing" in data.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (text(words={"": "9"}), {}, "'Q2' has the value '9'.*--missing 9"),
        (text(words={"": "99"}), {}, "'Q2' has the value '99'.*--missing 99"),
        (text(words={"": "-1"}), {}, "'Q2' has the value '-1'.*--missing -1"),
        (text(words={"0": "1", "1": "2"}), {}, "'Q1' has the value '2'.*--recode 1=0 2=1"),
        (text(words={"0": "A", "1": "B"}), {}, "'Q1' has the value 'B'.*--key"),
        (text(words={"0": "A", "1": "B", "": "9"}), {"key": "BBB"}, "'Q2' has the value '9'"),
        (text(words={"Q2": "Q1"}), {}, "'Q1' appears 2 times"),
        (text(words={"012": "007"}), {"person": "id"}, "'007' has more than one row"),
        (text(), {"items": "q*"}, "matches none"),
        (text(), {"items": ["Q*", "s*"], "covariates": "ses"}, "catches the covariate ses"),
        (text() + "102,0.5,1\n", {}, "3 cells on line 6"),
        ("", {}, "is empty"),
        ("id,Q1,Q2\n", {}, "no rows"),
        ("p,i,y\na,Q1,1\na,Q1,0\n", {"person": "p", "item": "i", "response": "y"}, "'a' has item 'Q1' more than once"),
    ],
)
def test_what_is_ambiguous_is_refused(content, options, message, tmp_path):
    (tmp_path / "data.csv").write_text(content, "utf-8")
    with pytest.raises(ti.InputError, match=message):
        ti.read(tmp_path / "data.csv", **{"items": "Q*"} | options)


@given(
    st.integers(0, 1000),
    st.sampled_from([",", ";", "\t", " ", "|"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["NA", ".", "nan"]),
    st.booleans(),
)
def test_any_saved_table_reads_back(tmp_path_factory, seed, separator, end, encoding, absent, header):
    rng = np.random.default_rng(seed)
    table = rng.choice([0, 1, np.nan], rng.integers(2, 9, 2), p=[0.45, 0.45, 0.1])
    rows = [[f"Q{n}" for n in range(table.shape[1])]] * header + [[f"{cell:g}" for cell in row] for row in table]
    path = tmp_path_factory.mktemp("table") / "data.txt"
    path.write_bytes(text(separator, end, rows, {"nan": absent}).encode(encoding))
    np.testing.assert_array_equal(ti.read(path).dense(), table)


@given(st.integers(0, len(FORMS["clean"])), st.binary(max_size=6))
def test_a_damaged_file_is_read_or_refused_cleanly(tmp_path_factory, at, junk):
    path = tmp_path_factory.mktemp("damaged") / "data.csv"
    path.write_bytes(FORMS["clean"][:at] + junk + FORMS["clean"][at + 2 :])
    try:
        assert set(ti.read(path, items="Q*").correct) <= {0, 1}
    except ti.InputError as error:
        assert "\n" not in str(error)
