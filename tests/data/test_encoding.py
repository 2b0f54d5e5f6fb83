import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest

from questjax.data.encoding import encode, find_column, learn_encoding, target_values
from questjax.data.tables import read_table

pytestmark = pytest.mark.quick

NAN = np.nan
TRAIN = pd.DataFrame(
    {
        "PassengerId": [3, 9, 4, 7],
        "name": ["w", "x", "y", "z"],
        "Floor Area": [1.0, NAN, 3.0, 8.0],
        "city": ["Rome", "Oslo", "Rome", "Rome"],
        "day": ["2024-01-01", "2024-01-03", "2024-02-01", "2024-01-02"],
        "fixed": 1,
        "blank": NAN,
        "price": [5, 6, 7, 8],
    }
)
INPUTS = [[1, 0, 0, 0], [3, 1, 1, 2], [3, 0, 0, 31], [8, 0, 0, 1]]


@pytest.fixture(scope="module")
def encoding():
    return learn_encoding(TRAIN, target=" PRICE")


def test_inputs_and_a_note_for_every_choice(encoding):
    assert encoding.columns == ("Floor Area", "city", "day")
    assert encoding.names == ("Floor Area", "Floor Area is missing", "city is Oslo", "day")
    assert encode(encoding, TRAIN).tolist() == INPUTS
    expected = ["identifier", "identifier", "median", "categories", "days", "constant", "empty"]
    for note, name, word in zip(encoding.notes, TRAIN.columns[:-1], expected, strict=True):
        assert repr(name) in note and word in note


def test_new_rows_may_differ_in_order_case_spacing_and_type(encoding):
    new = {"DAY": pd.to_datetime(TRAIN["day"]), "extra": 0, "City ": TRAIN["city"].str.upper()}
    new["floor_area"] = ["1", "n/a", "3.0", " 8"]
    assert encode(encoding, pd.DataFrame(new).set_axis([7, 7, 2, 0])).tolist() == INPUTS


@pytest.mark.parametrize(
    "convert", [pl.from_pandas, pyarrow.table, lambda frame: frame.to_records(index=False)]
)
def test_other_libraries_frames_keep_their_names(encoding, convert):
    assert encode(encoding, convert(TRAIN[TRAIN.columns[::-1]])).tolist() == INPUTS
    assert learn_encoding(convert(TRAIN), target="price").names == encoding.names


def test_a_gap_among_objects_is_no_word():
    table = pd.DataFrame({"kind": pd.Series(["a", None, "a", NAN, "a"], dtype=object)})
    assert learn_encoding(table).names == ("kind is missing",)


def test_each_row_is_encoded_alike_on_its_own(encoding):
    assert [encode(encoding, TRAIN[row : row + 1])[0].tolist() for row in range(4)] == INPUTS


def test_an_unseen_category_is_the_average_with_a_warning(encoding):
    with pytest.warns(UserWarning, match="'city'.*'Lima'"):
        inputs = encode(encoding, TRAIN.assign(city=["Lima", "Oslo", "Rome", "Rome"]))
    assert inputs[:, 2].tolist() == [0.25, 1, 0, 0]


def test_a_new_gap_gets_the_median_with_a_warning(encoding):
    with pytest.warns(UserWarning, match="'day'.*median"):
        assert encode(encoding, TRAIN.assign(day=None))[:, 3].tolist() == [1.5] * 4


def test_new_rows_that_do_not_fit_are_refused(encoding):
    with pytest.raises(ValueError, match="no column 'city': did you mean 'citty'"):
        encode(encoding, TRAIN.rename(columns={"city": "citty"}))
    with pytest.raises(ValueError, match="'day' should hold dates, but has 'soon' in row 1"):
        encode(encoding, TRAIN.assign(day="soon"))


def test_names_and_categories_that_differ_only_in_case_stay_apart():
    table = pd.DataFrame({"t": ["AA", "Aa", "AA", "Aa"], "T": [1.0, 2, 3, 5]})
    encoding = learn_encoding(table)
    assert encode(encoding, table).tolist() == [[0, 1], [1, 2], [0, 3], [1, 5]]
    assert "'Aa' is kept apart" in encoding.notes[0]
    with pytest.raises(ValueError, match="no column 't'"):
        encode(encoding, table[["T"]])


def test_dates_stored_as_serial_numbers_are_pointed_out():
    (note,) = learn_encoding({"date": [45296, 45305], "pay": [45296, 45305], "day": [1, 9]}).notes
    assert "'date'" in note and "spreadsheet" in note


def test_rare_categories_share_one_input():
    table = pd.DataFrame({"kind": [f"k{i}" for i in range(40)] * 3})
    inputs = encode(learn_encoding(table), table)
    assert inputs.sum(axis=0).tolist() == [3] * 29 + [30]


def test_pandas_types():
    table = pd.DataFrame(
        {
            "flag": pd.array([True, None, False, True, False], "boolean"),
            "count": pd.array([1, 2, None, 3, 4], "Int64"),
            "grade": pd.Categorical([1, 1, 1, 5, 5]),
            "wait": pd.to_timedelta([1, 2, 3, 4, 6], "h"),
            "when": pd.date_range("2024-03-30", periods=5, freq="24h", tz="Europe/Rome"),
            7: [1.0, 2.0, np.inf, 4.0, 4.0],
        }
    )
    encoding = learn_encoding(table)
    assert dict(zip(encoding.names, encode(encoding, table).T.tolist(), strict=True)) == {
        "flag is False": [0, 0, 1, 0, 1],
        "flag is missing": [0, 1, 0, 0, 0],
        "count": [1, 2, 2.5, 3, 4],
        "count is missing": [0, 0, 1, 0, 0],
        "grade is 5": [0, 0, 0, 1, 1],
        "wait": [1, 2, 3, 4, 6],
        "when": pytest.approx([0, 1, 2, 3, 4]),
        "7": [1, 2, 3, 4, 4],
        "7 is missing": [0, 0, 1, 0, 0],
    }


def test_row_counts_are_identifiers_unless_they_measure_something():
    count, other = np.arange(20), np.sqrt(np.arange(20))
    table = pd.DataFrame({"customer": count[::-1] + 1001, "Year": count + 1990, "paid": count**2})
    assert learn_encoding(table).columns == ("Year", "paid")
    assert learn_encoding(pd.DataFrame({"dose": count})).columns == ("dose",)
    assert learn_encoding(np.stack([count, other], axis=1)).columns == ("x0", "x1")


def test_serial_numbers_are_identifiers_and_their_namesakes_that_recur_are_amounts():
    serial, amount = np.arange(40) ** 2, np.arange(40) % 31
    table = pd.DataFrame(
        {"OrderNo": serial, "Invoice number": serial, "NO": amount, "index": amount}
    )
    assert learn_encoding(table).names == ("NO", "index")


def test_names_that_were_not_split_are_pointed_out():
    with pytest.raises(ValueError, match=r"only 'x y': .* commas, semicolons or tabs"):
        find_column({"x y": ["1 2"]}, "y")


def test_numbered_labels_that_recur_are_categories():
    encoding = learn_encoding(pd.DataFrame({"store_id": [10, 10, 30, 30, 20, 20]}))
    assert encode(encoding, pd.DataFrame({"store_id": [20.0, 10.0]})).tolist() == [[0, 1], [0, 0]]


def test_labels_that_recur_only_a_few_times_are_identifiers():
    table = pd.DataFrame({"rownames": np.tile(np.arange(1000), 3), "size": np.arange(3000) / 7})
    assert learn_encoding(table).columns == ("size",)


def test_arrays_keep_float64_and_their_width():
    x = 1.7e9 + np.array([0.0, 0.5, 3.0])
    encoding = learn_encoding(x)
    assert encode(encoding, x).tolist() == x[:, None].tolist()
    with pytest.raises(ValueError, match="must have 1 columns, not 2"):
        encode(encoding, np.ones((3, 2)))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TRAIN[["name", "fixed"]], "no column to predict from.*identifier.*constant"),
        (TRAIN[:0], "no rows"),
        (TRAIN[["city", "city"]], "several columns called 'city'"),
        (np.zeros((2, 2, 2)), "shape"),
    ],
)
def test_unusable_tables(table, message):
    with pytest.raises(ValueError, match=message):
        learn_encoding(table)


def test_target_values():
    assert find_column(TRAIN, "floorarea") == "Floor Area"
    np.testing.assert_array_equal(target_values(TRAIN, "floor area"), [1, NAN, 3, 8])
    assert target_values(pd.DataFrame({"y": ["007", "010"]}), "y").tolist() == [7, 10]
    values = target_values(pd.DataFrame({"y": [1, 2, "unknown", 4, 5]}), "y")
    np.testing.assert_array_equal(values, [1, 2, NAN, 4, 5])


@pytest.mark.parametrize("cell", ["<0.5", "> 100", "100+", "n.d.", "trace"])
def test_a_censored_outcome_is_no_gap(cell, tmp_path):
    frame = pd.DataFrame({"x": range(5), "y": [1, 2, cell, 4, 5]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    read = read_table(tmp_path / "t.csv").values
    for table in (frame, read, read[1:], read["y"]):
        with pytest.raises(ValueError, match=re.escape(repr(cell))):
            target_values(table, "y")
    assert target_values(read.fillna(0.25), "y").tolist() == [1, 2, 0.25, 4, 5]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("prize", "did you mean 'price'"),
        ("qqq", "the columns are 'PassengerId'"),
        ("city", "row 1 has 'Rome'"),
        ("day", "dates"),
        ("fixed", "constant"),
        ("blank", "empty"),
        ("far", "row 2 has 'inf'"),
    ],
)
def test_bad_targets(name, message):
    with pytest.raises(ValueError, match=message):
        target_values(TRAIN.assign(far=[1, np.inf, 2, 3]), name)
