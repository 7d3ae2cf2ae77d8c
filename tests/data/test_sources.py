import datetime
import gzip
import io
import json
import zipfile
from pathlib import Path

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


def open_document():
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        kind, attribute = ("float", "value") if isinstance(value, int) else ("date", "date-value")
        return f'<table:table-cell office:value-type="{kind}" office:{attribute}="{str(value)[:10]}"/>'

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    sheet = f'<office:spreadsheet><table:table table:name="Data">{rows}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:document-content>{sheet}</office:document-content>")
    return file.getvalue()


RECORDS = [{"date": "2021-03-01", "area": "01", "n": 5}, {"date": "2021-03-02", "area": "01", "n": 1200}]
FORMS = {
    "xls": (Path(__file__).parent / "excel_97.xls").read_bytes,  # ROWS, from B2 of its second sheet
    "ods": open_document,
    "json": lambda: json.dumps(RECORDS),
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


@pytest.mark.parametrize("form", ["xlsx", "ods", "json", "parquet", "gzip", "zip"])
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
        ('{"error": "not found"}', "JSON with no table"),
        ('[{"date": "2021-03-01", "n": 1}, {"da', "cut short at line 1"),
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


@pytest.mark.parametrize(
    "document",
    [
        {"length": 2, "data": RECORDS, "pagination": {"next": None}},
        {"result": {"fields": [{"id": "date", "width": 10}], "records": RECORDS}},
        {"features": [{"attributes": each, "geometry": {"rings": [[1, 2]]}} for each in RECORDS]},
        {name: [each[name] for each in RECORDS] for name in RECORDS[0]},
        [list(RECORDS[0]), *(list(each.values()) for each in RECORDS)],
        [{"area": "01", "days": [{"date": each["date"], "n": each["n"]} for each in RECORDS]}],
        {each["date"]: {"area": "01", "n": each["n"]} for each in RECORDS},
        *(pd.DataFrame(RECORDS).to_json(orient=orient) for orient in ("columns", "split")),
        "\n".join(map(json.dumps, RECORDS)),
    ],
)
def test_layouts_of_json(read, document):
    cases = read(document if isinstance(document, str) else json.dumps(document, indent=1), region="area")
    pd.testing.assert_frame_equal(cases, read(TEXT, region="area"))


def test_json_with_a_table_for_each_region(read):
    days = [{"date": "2021-3-1", "n": 5}, {"date": "2021-3-2", "n": None}]
    cases = read(json.dumps({"Orn": days, "Wex": days[:1]}), region="key")
    assert cases["region"].tolist() == ["Orn", "Orn", "Wex"] and cases["n"].fillna(-1).tolist() == [5, -1, 5]


@pytest.fixture
def files(tmp_path):
    def write(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return [tmp_path / f"{name}.csv" for name in texts]

    return write


def test_files_that_follow_one_another_are_one_table(files):
    paths = files(a="date,n\n2021-03-12,1\n2021-03-13,2\n", b="N;Datum\n2;13.03.2021\n4;14.03.2021\n")
    cases = read_cases(paths)
    assert cases["n"].tolist() == [1, 2, 4] and cases.attrs["period"] == "day"
    wide = files(c="area,1/30/21,1/31/21\nx,1,2\n", d="area,2/1/21,2/13/21\nx,3,4\n")
    assert read_cases(wide, region="area")["cases"].tolist() == [1, 2, 3, 4]


def test_files_of_different_series_stand_side_by_side(files):
    cases = read_cases(files(a="day,cases\n1,5\n2,7\n", b="day,deaths\n1,0\n2,1\n"))
    assert cases.to_numpy().tolist() == [[1, 5, 0], [2, 7, 1]]


def test_files_that_disagree_are_never_added_unasked(files):
    paths = files(orn="day,n\n1,5\n2,7\n", wex="day,n\n1,5\n2,9\n")
    with pytest.raises(InputError, match=r"differ in 'file' \('orn' and 'wex'\)"):
        read_cases(paths)
    assert read_cases(paths, repeated="last")["n"].tolist() == [5, 9]
    assert read_cases(paths, region="file")["region"].tolist() == ["orn", "orn", "wex", "wex"]
    assert read_cases(paths, series_column="file")["wex"].tolist() == [5, 9]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("date,n\n2021-03-03,1\n2021-03-04,oops\n", "line 3 of b"),
        ("date,n\n2021-03-03,1\n2021-03-34,2\n", "In b: Line 3"),
        ("day,n\n1,2\n", "'b' by day number"),
    ],
)
def test_a_fault_names_its_file(files, second, message):
    with pytest.raises(InputError, match=message):
        read_cases(files(a="date,n\n2021-03-01,1\n2021-03-02,2\n", b=second))


def test_a_damaged_excel_97_file_gives_one_message(read, capfd):
    content = FORMS["xls"]()
    with pytest.raises(InputError, match="damaged"):
        read(content[:44] + b"\xff\xff\xff\x7f" + content[48:1500])
    assert capfd.readouterr().err == ""
