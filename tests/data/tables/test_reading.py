import csv
import datetime
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from questjax.data.tables import files, read_table, write_table
from questjax.data.tables.cells import number

pytestmark = pytest.mark.quick
NAN = np.nan
CLEAN = """code,day,city,price
007,2024-01-15,Zürich,1250.5
008,2024-02-03,São Paulo,-3.25
009,2023-12-31,Köln,980000
"""
EXPECTED = {
    "code": ["007", "008", "009"],
    "day": [pd.Timestamp(2024, 1, 15), pd.Timestamp(2024, 2, 3), pd.Timestamp(2023, 12, 31)],
    "city": ["Zürich", "São Paulo", "Köln"],
    "price": [1250.5, -3.25, 980000.0],
}
GERMAN = """code;day;city;price
007;15.01.2024;Zürich;1.250,5
008;03.02.2024;São Paulo;-3,25
009;31.12.2023;Köln;980.000
"""
HEADER, BODY = CLEAN.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read_content(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read_content


def column(read, *cells, **options):
    lines = (f'"{cell}",{row}' for row, cell in enumerate(cells))
    return read("a,b\n" + "\n".join(lines), **options).values["a"].tolist()


SAVED = {
    "clean": (CLEAN, None),
    "mark": (CLEAN.encode("utf-8-sig"), None),
    "utf-16": (CLEAN.replace(",", "\t").encode("utf-16"), "tabs"),
    "utf-16 unmarked": (CLEAN.encode("utf-16-be"), None),
    "utf-32": (CLEAN.encode("utf-32"), None),
    "windows": (CLEAN.replace("\n", "\r\n").encode("cp1252"), "cp1252"),
    "old mac": (CLEAN.replace("\n", "\r"), None),
    "split accents": (CLEAN.replace("ü", "u\u0308"), None),
    "german": (GERMAN, "'980.000' is read as 980000"),
    "french": (GERMAN.replace("1.250", "1\u202f250").replace("0.0", "0\xa00"), "semicolons"),
    "declared separator": ("sep=:\n" + CLEAN.replace(",", ":"), "':'"),
    "bars": (CLEAN.replace(",", "|"), "bars"),
    "spaces": (CLEAN.replace(",", " , "), None),
    "space before quotes": (CLEAN.replace(",Köln", ', "Köln" '), None),
    "title": ("Prices, by city\n\n" + GERMAN, "line 1: above the header"),
    "details": ("Source,Census,,\nYear,2024,,\n" + CLEAN, "lines 1, 2: above the header"),
    "groups": (",When,Where,\n" + CLEAN, "line 1: above the header"),
    "units": (f"{HEADER}\n,,,EUR\n{BODY}", "line 2: units"),
    "rule": (f"{HEADER}\n-,---,,-\n{BODY}", "line 2: units or a rule"),
    "blank rows": (f"{HEADER}\n\n,,,\n{BODY}\n  \n", "lines 2, 3: blank"),
    "header again": (CLEAN.replace("009", f"{HEADER}\n009"), "line 4: the header again"),
    "footer": (CLEAN + "Total,,,981247.25\n\nSource: census\n", "lines 5, 7: totals"),
    "trailing separator": (CLEAN.replace("\n", ",\n"), None),
}


@pytest.mark.parametrize(("content", "note"), SAVED.values(), ids=SAVED)
def test_each_way_of_saving_gives_the_clean_values(read, content, note):
    table = read(content)
    assert table.values.to_dict("list") == EXPECTED
    assert note in "\n".join(table.notes) if note else not table.notes


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("cp1252", ["Ærø", "Málaga", "Nîmes", "Straße"]),
        ("cp1250", ["Łódź", "Wrocław", "Białystok", "Częstochowa", "Gdańsk"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Казань", "Самара"]),
        ("cp932", ["東京都", "さいたま市", "つくば市", "北海道", "ニセコ町"]),
    ],
)
def test_code_pages(read, page, words):
    text = "city,y\n" + "".join(f"{word},{row}\n" for row, word in enumerate(words))
    table = read(text.encode(page), encoding=None if page == "cp1252" else page)
    assert table.values["city"].tolist() == words
    assert read(text.encode(page), like=table).values["city"].tolist() == words


def test_another_script_s_code_page_needs_the_option(read):
    with pytest.raises(ValueError, match="set encoding"):
        read("город,y\nМосква,1\nКазань,2\n".encode("cp1251"))


@pytest.mark.parametrize("form", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_code_page_given_for_another_file_does_not_garble_unicode(read, form):
    assert read(CLEAN.encode(form), encoding="cp1250").values.to_dict("list") == EXPECTED


def test_a_sheet_s_percentages_are_read_as_it_shows_them(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [["share", "label"], [0.07, 7], [0.01234, 1.5], [1, 100]]:
        book.active.append(row)
    for share, label in book.active["A2:B4"]:
        share.number_format, label.number_format = "0.0%", '0.0"%"'
    book.save(tmp_path / "new.xlsx")
    expected = {"share": [7, 1.234, 100], "label": [7, 1.5, 100]}
    assert read_table(tmp_path / "new.xlsx").values.to_dict("list") == expected
    new = read_table(tmp_path / "new.xlsx", like=read("share\n5%\n"), sheet="Training")
    assert new.values.to_dict("list") == expected


@pytest.mark.parametrize("last", ["Gesamtergebnis,,78,39.0", ",,78,3.25", "All,2024,78,39"])
def test_a_last_row_of_sums_is_left_out_whatever_its_label(read, last):
    text = "kind,year,x,y\n" + "".join(f"a,2024,{i},{i / 2}\n" for i in range(1, 13))
    table = read(text + last)
    assert table.values["x"].tolist() == list(range(1, 13)) and len(table.cells) == 12
    assert table.notes == ("left out line 14: the sums of the rows above",)
    assert len(read(text + "b,2024,78,5").values) == 13


@pytest.mark.parametrize(
    ("margin", "between", "below", "note"),
    [
        ("", "", "\nSource: Office, 2024\n", "line 14: totals or remarks"),
        ("", "", "\nMean,4.5,5\nSD,3,0\n", "lines 14, 15: totals or remarks"),
        ("", "Subtotal,45,50\n", "", "line 12: subtotals"),
        ("", "# new meter\n", "(11 rows)\n", "lines 12, 14: subtotals or comments"),
        (",", "", ",Source: census,,\n", "line 13: totals or remarks"),
    ],
)
def test_lines_that_are_not_data(read, margin, between, below, note):
    lines = [f"{margin}{line}\n" for line in ["x,y,z", *(f"{i},{i},5" for i in range(11))]]
    table = read("".join(lines[:-1]) + between + lines[-1] + below)
    assert table.values.to_dict("list") == {"x": [*range(11)], "y": [*range(11)], "z": [5] * 11}
    assert note in table.notes[-1]


def test_workbook_gives_the_clean_values(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    page = book.create_sheet("Data")
    for row in [["Prices"], [], list(EXPECTED), *zip(*EXPECTED.values(), strict=True)]:
        page.append(row)
    mixed = book.create_sheet("Mixed")
    for row in [["y", "t"], [1.234, datetime.time(6, 30)], ["2,5", datetime.timedelta(hours=30)]]:
        mixed.append(row)
    path = tmp_path / "book.XLSX"
    book.save(path)
    table = read_table(path)
    assert table.values.to_dict("list") == EXPECTED
    assert "'Data'" in table.notes[0]
    values = read_table(path, sheet="Mixed").values
    assert values.to_dict("list") == {"y": [1.234, 2.5], "t": [6.5, 30]}
    with pytest.raises(ValueError, match=r"sheet must be one of .*'Data'"):
        read_table(path, sheet="Other")


def test_exact_decimals_keep_their_point_after_a_table_with_commas(read, tmp_path):
    pd.DataFrame({"x": [Decimal("1.234"), None]}).to_parquet(tmp_path / "new.parquet")
    new = read_table(tmp_path / "new.parquet", like=read("x;y\n1,5;2\n"))
    np.testing.assert_array_equal(new.values["x"], [1.234, NAN])


def test_parquet_gives_the_clean_values(tmp_path):
    path = tmp_path / "table.parquet"
    pd.DataFrame(EXPECTED).astype({"city": "category"}).set_index("code").to_parquet(path)
    assert read_table(path).values.to_dict("list") == EXPECTED
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "12"], [1234, 12]),
        (["1,234", "1,5"], [1.234, 1.5]),
        (["1.234", "12"], [1.234, 12]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["12,34,567", "1'234.5"], [1234567, 1234.5]),
        (["−5", "(6.5)", "7-", "+8", "１．５", ".5", "1E-3"], [-5, -6.5, -7, 8, 1.5, 0.5, 0.001]),
        (["$1,200.50", "-$3", "$(4)", "5"], [1200.5, -3, -4, 5]),
        (["1", "2", "about 3"], [1, 2, NAN]),
        (["12 %", "7.5%", "0"], [12, 7.5, 0]),
        (["1", "NA", "#DIV/0!", "", "-", "?"], [1, NAN, NAN, NAN, NAN, NAN]),
        (["1 kg", "2 kg", "3 kg", "4 kg", "500 g"], [1, 2, 3, 4, NAN]),
        (["1k", "2k", "3k", "4k", "500"], [1, 2, 3, 4, NAN]),
        (["$1,200.00", " $-   ", "$(45.00)"], [1200, 0, -45]),
        (["1.200,- €", "- €", "45,50 €"], [1200, 0, 45.5]),
        (["kr 1 200", "kr 45"], [1200, 45]),
        (["72 m2", "80.5 m2"], [72, 80.5]),
        (["1,200 sq ft", "800 sq ft"], [1200, 800]),
        (["1 year", "2 years", "1 year"], [1, 2, 1]),
        (["unknown", "k.A."] * 10 + [*map(str, range(20))], [NAN] * 20 + [*range(20)]),
        (["-1:30", "-0:15", "2:00"], [-1.5, -0.25, 2]),
        (["6:30", "12:15 am", "1:30:00 PM"], [6.5, 0.25, 13.5]),
    ],
)
def test_numbers(read, cells, values):
    np.testing.assert_array_equal(column(read, *cells), values)


@given(st.integers(-(10**12), 10**12))
def test_grouped_numbers_read_back(cents):
    english = f"{cents / 100:,.2f}"
    german = english.translate(str.maketrans(",.", ".,"))
    assert number(english).with_point == number(german).with_comma == cents / 100


@pytest.mark.parametrize(
    "cells",
    [
        ["1st", "2nd", "3rd"],
        ["May", "June"],
        ["1-2", "3-5"],
        ["NA", "DE", "None"],
        ["1.2.10", "1.3.11"],
        ["12345678901234567891", "12345678901234567892"],
    ],
)
def test_text_that_resembles_values_stays_text(read, cells):
    assert column(read, *cells) == cells


@pytest.mark.parametrize(
    "cells",
    [
        ["03/02/2024", "31/12/1999"],
        ["2/3/24", "12/31/99"],
        ["2024/2/3", "1999/12/31"],
        ["20240203T000000", "19991231T0100+01"],
        ["20240203 00:00:00", "19991231T000000Z"],
        ["3 Feb 2024", "31-Dec-99"],
        ["February 3, 2024", "Dec 31st, 1999"],
        ["2024-02-03T02:00:00+02:00", "1999-12-31T00:00:00Z"],
        ["2/3/2024 12:00 AM", "12/31/1999 12:00 AM"],
    ],
)
def test_dates(read, cells):
    assert column(read, *cells) == [pd.Timestamp(2024, 2, 3), pd.Timestamp(1999, 12, 31)]


@pytest.mark.parametrize("cell", ["2024-10", "2024/10", "10/2024", "2024M10", "2024Q4", "Q4 2024"])
def test_months_and_quarters_are_their_first_day(read, cell):
    assert column(read, cell) == [pd.Timestamp(2024, 10, 1)]


def test_what_is_ambiguous_needs_an_option(read):
    with pytest.raises(ValueError, match=r"'01/02/2024' on line 3.*set dates"):
        column(read, "01/01/2024", "01/02/2024")
    assert column(read, "01/02/2024", dates="day-first") == [pd.Timestamp(2024, 2, 1)]
    assert column(read, "01/02/2024", dates="month-first") == [pd.Timestamp(2024, 1, 2)]
    with pytest.raises(ValueError, match=r"'1\.234' on line 2.*set decimal"):
        read("a;b\n1.234;5\n")
    assert read("a;b\n1.234;5\n", decimal=",").values["a"][0] == 1234
    assert read("a;b\n1.234;5,5\n").values["a"][0] == 1234
    assert read("a;b\n1.234;5.5\n").values["a"][0] == 1.234


def test_new_rows_are_read_like_the_training_table(read):
    train = read("Code;Day;Price\nA1;31/01/2024;2,5\n7;01/02/2024;3\n")
    new = read("price ;DAY;code\n1.234;03/04/2024;7\n", like=train)
    assert new.values.iloc[0].tolist() == [1234, pd.Timestamp(2024, 4, 3), "7"]
    assert read("Price,Code\n1.234,7\n", like=train).values["Price"][0] == 1.234
    with pytest.raises(ValueError, match="'Day' should hold dates, but has '45306' on line 2"):
        read("Day,Code\n45306,7\n", like=train)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("Exported,today\n\nx,y\n1,2\n3,4\n", {"x": [1, 3], "y": [2, 4]}),
        ("Old Faithful, Wyoming\nkind,y\na,2\n", {"kind": ["a"], "y": [2]}),
        (
            "Source,Park\nAuthor,Ranger\nx,y\nmin,kg\n1,2\n3,4\n5,6\n",
            {"x": [1, 3, 5], "y": [2, 4, 6]},
        ),
        ('city\nRome\n"Oslo, Norway"\nLima\n', {"city": ["Rome", "Oslo, Norway", "Lima"]}),
        ("x,y\n1,2\nx,y\n3,4\n", {"x": [1, 3], "y": [2, 4]}),
        (",y\na,1\nb,2\n", {"unnamed 1": ["a", "b"], "y": [1, 2]}),
        ("x\ty\na\t1\t2\nb\t3\t4\n", {"unnamed 1": ["a", "b"], "x": [1, 3], "y": [2, 4]}),
        ("x;y\n1;2;\n3;4;\n", {"x": [1, 3], "y": [2, 4]}),
        ("Rig,Run A\nTime (s),Speed (m/s)\n1,2\n", {"Time (s)": [1], "Speed (m/s)": [2]}),
        ("kind,y\na,1\nb,2\n\nc,3\n", {"kind": ["a", "b", "c"], "y": [1, 2, 3]}),
        ("x,x\n1,2\n", {"x": [1], "x (2)": [2]}),
        ("land,2023,2024\nChad,1,2\n", {"land": ["Chad"], "2023": [1], "2024": [2]}),
        ("tags,y\na;b,1\nc;d,2\n", {"tags": ["a;b", "c;d"], "y": [1, 2]}),
        ("PAR1,y\n1,2\n", {"PAR1": [1], "y": [2]}),
        ("kind,y\ntotal,1\ntotal,2\n", {"kind": ["total", "total"], "y": [1, 2]}),
        ('size,y\n12" pipe,1\n"two\nlines",2\n', {"size": ['12" pipe', "two lines"], "y": [1, 2]}),
    ],
)
def test_layouts(read, content, expected):
    assert read(content).values.to_dict("list") == expected


def test_faulty_cells_and_short_rows_are_kept_and_reported(read):
    table = read("x,y\n1,1\n2,about 2\n3\n4,4\n5,5\n6,6\n")
    np.testing.assert_array_equal(table.values["y"], [1, NAN, NAN, 4, 5, 6])
    assert "line 4" in table.notes[0] and "'about 2' on line 3" in table.notes[1]


@pytest.mark.parametrize(
    "content", ['x\n""\n2\n3\n', "x,y\nlost,\n2,2\n3,3\n", "name,x,y\na,lost,lost\nb,2,2\nc,3,3\n"]
)
def test_a_first_row_with_no_values_is_still_a_row(read, content):
    np.testing.assert_array_equal(read(content).values["x"], [NAN, 2, 3])


@pytest.mark.parametrize(
    "first", ["8,?,Lakewood,0.19", "8,3,Lakewood,n/a", "8,2024-01-31,a,$5", "8,unknown,a,12 kg"]
)
def test_a_file_with_no_header_loses_no_row(read, first):
    second = [
        "unknown" if "unknown" in first else "?",
        *[first.replace("?", "7").split(",")[1]] * 9,
    ]
    rest = [
        f"{i},{i if cell == 'unknown' and i else cell},Town{i},{i}" for i, cell in enumerate(second)
    ]
    text = "\n".join([first, *rest])
    with pytest.raises(ValueError, match="0 if the file has no header"):
        read(text)
    table = read(text, header_line=0)
    assert list(table.values) == ["column 1", "column 2", "column 3", "column 4"]
    assert table.values["column 1"].tolist() == [8, *range(10)]


def test_new_rows_with_no_header_take_the_training_names(read):
    train = read("x,kind\n1,a\n")
    assert read("2,7\n", like=train, header_line=0).values.to_dict("list") == {
        "x": [2],
        "kind": ["7"],
    }
    with pytest.raises(ValueError, match="must have 2 columns, not 1"):
        read("2\n", like=train, header_line=0)


def test_an_empty_text_cell_is_a_gap(read):
    values = read("kind,y\na,1\n,2\nNone,3\n").values["kind"]
    assert values.isna().tolist() == [False, True, False] and values[2] == "None"


def test_eight_digits_are_a_date_only_under_a_date_s_name(read):
    table = read("SaleDate,turnover\n20141013,20141013\n")
    assert table.values.iloc[0].tolist() == [pd.Timestamp(2014, 10, 13), 20141013]


@pytest.mark.parametrize(
    ("value", "number_format", "expected"),
    [
        (12.5, "#,##0.0_%", 12.5),
        (12.5, "0.0*%", 12.5),
        (12.5, "0.0[$%-409]", 12.5),
        (0.125, "[Red]0.0%_)", 12.5),
        (datetime.time(0, 3, 15), "mm:ss", 3.25),
        (datetime.timedelta(minutes=61, seconds=1.5), "[mm]:ss.0", 61.025),
        (datetime.timedelta(hours=-1.5), "[h]:mm", -1.5),
        (datetime.timedelta(minutes=-15), "[h]:mm", -0.25),
        (datetime.timedelta(hours=1200, seconds=0.9), "[h]:mm:ss.0", 1200.00025),
    ],
)
def test_number_formats(tmp_path, value, number_format, expected):
    book = openpyxl.Workbook()
    for row in [["x", "y"], [value, 1]]:
        book.active.append(row)
    book.active["A2"].number_format = number_format
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx").values["x"][0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("cells", "moments"),
    [
        (["15-Mar-69", "15-Mar-68", "Mar 15, 75"], ["1969-03-15", "2068-03-15", "1975-03-15"]),
        (["2024-01-13 14:00 GMT+2", "2024-01-13 2:00 PM EST"], ["2024-01-13 12", "2024-01-13 19"]),
        (["2024-01-13T14:00-05:00", "2024-01-13T14:00"], ["2024-01-13 19", "2024-01-13 14"]),
        (["2024-01-13 14:00 EST-05:00", "2024-01-13 14:00Z"], ["2024-01-13 19", "2024-01-13 14"]),
    ],
)
def test_short_years_and_zones(read, cells, moments):
    assert column(read, *cells) == list(map(pd.Timestamp, moments))


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        (["1 day, 2:30:00", "0 days 00:15:00", "PT1H30M"], [26.5, 0.25, 1.5]),
        (["45:00", "1:30:00"], [0.75, 1.5]),
        (["13:30", "14:15:00"], [13.5, 14.25]),
    ],
)
def test_durations(read, cells, hours):
    assert column(read, *cells) == pytest.approx(hours)


def test_a_strict_workbook_is_read(tmp_path):
    pd.DataFrame(EXPECTED).to_excel(tmp_path / "usual.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "usual.xlsx") as usual,
        zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict,
    ):
        for name in usual.namelist():
            text = usual.read(name).decode()
            for part in ("officeDocument", "spreadsheetml"):
                old = f"schemas.openxmlformats.org/{part}/2006"
                text = text.replace(old, f"purl.oclc.org/ooxml/{part}")
            strict.writestr(name, text)
    assert read_table(tmp_path / "strict.xlsx").values.to_dict("list") == EXPECTED


def test_a_parquet_index_that_counts_is_a_column_if_it_has_a_name(tmp_path):
    for name, expected in (("year", {"year": [2000, 2005, 2010]}), (None, {})):
        frame = pd.DataFrame(EXPECTED, pd.RangeIndex(2000, 2015, 5, name=name))
        frame.to_parquet(path := tmp_path / "t.parquet")
        assert read_table(path).values.to_dict("list") == expected | EXPECTED


@pytest.mark.parametrize("cell", ["x" * 1000, ["x" * 1000], {"a": "x" * 1000}], ids=type)
def test_a_text_that_parquet_stores_once_counts_wherever_it_stands(tmp_path, monkeypatch, cell):
    pd.DataFrame({"a": [cell] * 1000}).to_parquet(path := tmp_path / "t.parquet")
    monkeypatch.setattr(files, "MAX_BYTES", 100_000)
    assert path.stat().st_size < 10_000
    with pytest.raises(ValueError, match="over the limit"):
        read_table(path)


def test_header_line_option(read):
    assert list(read("Title\n450,500\n1,2\n", header_line=2).values) == ["450", "500"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n\n", "empty"),
        ("x,y\n", "no rows"),
        (np.random.default_rng(0).bytes(2000), "binary"),
        (bytes(100), "empty"),
        (b"PK\x03\x04 cut short", "no readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        ("1.5,2,a\n3,4,b\n", "line 1 holds numbers"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 cells"),
        ("x,y\n1,2\n3,4\n5,6\n\nu,v\n7,8\n9,9\n", "line 6 seems to start a second table"),
        ('x,y\n1,2\n"3,4\n5,6\n', "line 3 has an unclosed quote"),
    ],
)
def test_refusals_are_one_line_that_names_file_and_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"\A.*table\.csv: .*{message}.*\Z"):
        read(content)


def test_bad_paths_and_options(read, tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(ValueError, match="cannot be opened"):
            read_table(path)
    with pytest.raises(ValueError, match="neither Unicode nor x: set encoding"):
        read(CLEAN.encode("cp1252"), encoding="x")
    for option, value in [("decimal", ";"), ("dates", "us"), ("header_line", 9)]:
        with pytest.raises(ValueError, match=option):
            read(CLEAN, **{option: value})


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS", "MAX_COLUMNS"])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_size_limits(tmp_path, monkeypatch, limit, writer):
    path = tmp_path / "table.xlsx"
    getattr(pd.DataFrame(EXPECTED), writer)(path, index=False)
    monkeypatch.setattr(files, limit, 3)
    with pytest.raises(ValueError, match="over the limit"):
        read_table(path)


def written(frame, tmp_path):
    write_table(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_cells_come_back_unchanged(read, tmp_path):
    rows = [["a", "b", "c", "d"], ["007", "1.50", "NA", "x\ry"], ["010", "-1,5", "é ", '"q"']]
    text = "\n".join(",".join('"' + c.replace('"', '""') + '"' for c in row) for row in rows)
    assert written(read(text).cells, tmp_path) == rows


def test_nothing_written_is_a_formula(tmp_path):
    formulas = ["=1+1", "+A1", "-1+2", "@SUM(A1)", " =1", "\t=1"]
    frame = pd.DataFrame({"=name": formulas, "y": -1.5, "kind": pd.Categorical(["=x"] * 6)})
    rows = written(frame, tmp_path)
    assert rows == [["'=name", "y", "kind"], *([f"'{cell}", "-1.5", "'=x"] for cell in formulas)]
    assert frame["=name"].tolist() == formulas


def test_a_failed_write_leaves_the_old_file(tmp_path):
    before = written(pd.DataFrame({"a": [1]}), tmp_path)
    with pytest.raises(UnicodeError):
        write_table(pd.DataFrame({"a": ["fine", "\udc80"]}, dtype=object), tmp_path / "out.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]
    assert (tmp_path / "out.csv").read_text().split() == [cell for (cell,) in before]
