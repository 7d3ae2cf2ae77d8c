import datetime
import gzip
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

from jaxepi import InputError, read_cases
from jaxepi.data import limits, read_matrix

TEXT = "date,area,n\n2021-03-01,01,5\n2021-03-02,01,1200\n"
ROWS = [
    ["date", "area", "n"],
    [datetime.datetime(2021, 3, 1), "01", 5],
    [datetime.date(2021, 3, 2), "01", 1200],
]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(text):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("cases.csv", text)
    return file.getvalue()


FORMS = {
    "xlsx": lambda: workbook(About=[["Provisional"]], Data=[["Title"], [], *([None, *row] for row in ROWS)]),
    "parquet": lambda: pd.read_csv(io.StringIO(TEXT), dtype={"area": str}, parse_dates=["date"]).to_parquet(),
    "gzip": lambda: gzip.compress(TEXT.encode()),
    "zip": lambda: zipped(TEXT),
    "html": lambda: (
        "<table><tr><th colspan=3>Title<tr><th>date<th>area<th>n<tr><td>2021-03-01<td rowspan=2>01<td>5"
        "<tr><td>2021-03-02<td><b>1&nbsp;200</b></table>"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_formats_are_known_by_content(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form](), region="area"), read(TEXT, region="area"))


@pytest.mark.parametrize("form", ["xlsx", "parquet", "gzip", "zip"])
def test_a_file_cut_short_is_named(read, form):
    with pytest.raises(InputError, match="damaged"):
        read(FORMS[form]()[:-30])


def test_the_sheet_is_asked_for(read):
    content = workbook(Old=ROWS[:2], New=ROWS)
    with pytest.raises(InputError, match=r"'Old' and 'New'.*--sheet"):
        read(content)
    assert len(read(content, sheet="new")) == 2
    assert len(read(content, sheet=2)) == 1


def test_code_pages(read):
    western = read(TEXT.replace(",01", ",Thüringen").encode("cp1252"), region="area")
    assert western["region"][0] == "Thüringen" and "cp1252" in western.attrs["notes"][0]
    cyrillic = TEXT.replace(",01", ",Москва").encode("cp1251")
    with pytest.raises(InputError, match=r"'Москва' in cp1251.*--encoding"):
        read(cyrillic)
    assert read(cyrillic, region="area", encoding="cp1251")["region"][0] == "Москва"
    for name, page in (("İstanbul", "cp1254"), ("渤回霖壁", "gb18030")):
        with pytest.raises(InputError, match=f"'{name}' in"):
            read(TEXT.replace(",01", f",{name}").encode(page))
    with pytest.raises(InputError, match="Unknown encoding"):
        read(TEXT, encoding="klingon")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Excel 97"),
        ('[{"date": 1}]', "JSON"),
        ("<!DOCTYPE html><p>Not found", "no table"),
        (bytes(range(256)), "not text"),
    ],
)
def test_other_kinds_of_file_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_bad_paths(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Cannot read"):
            read_cases(path)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit is 250,000,000"):
        read_cases(tmp_path / "big.csv")


@pytest.mark.parametrize("pack", [zipped, lambda text: gzip.compress(text.encode())])
def test_the_size_limit_holds_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(InputError, match="limit"):
        read(pack(TEXT * 100))


@pytest.mark.parametrize("form", FORMS)
def test_the_row_limit_holds_in_every_format(read, monkeypatch, form):
    monkeypatch.setattr(limits, "ROWS", 1)
    with pytest.raises(InputError, match="Too many rows"):
        read(FORMS[form]())


@pytest.mark.parametrize(
    "text",
    [
        "1.5,2\n3,4\n",
        "1,5;2\n3;4\n",
        "1.5 2\n3 4\n",
        "young,old\n1.5,2\n3,4\n",
        ",0,1\n0,1.5,2\n1,3,4\n",
        "age,a,b\na,1.5,2\nb,3,4\n",
    ],
)
def test_matrices(text):
    assert read_matrix(io.StringIO(text)).tolist() == [[1.5, 2], [3, 4]]


def test_a_hole_in_a_matrix_is_named():
    with pytest.raises(InputError, match="Line 2 has no value in column 2"):
        read_matrix(io.StringIO("1,2\n3\n"))
