import csv
import dataclasses
import inspect
import io

import pytest

from jaxepi import JaxepiWarning, read_cases
from jaxepi.cli.options.reading import Reading


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text(
        "Datum;Ort;Alter;Summe;R\n03.04.2021;A;alle;998;1,5\n04.04.2021;A;alle;1.010;.\n03.04.2021;B;0-4;1;2\n"
    )
    return path


def test_the_table_goes_to_stdout_and_notes_to_stderr(cli, file):
    run = cli("data", file, "--region", "ort", "--date-format", "dmy", "--where", "alter=alle")
    assert (run.status, run.out) == (0, "date,region,Summe,R\n2021-04-03,A,998,1.5\n2021-04-04,A,1010,\n")
    assert run.err and all(line.startswith("note: ") for line in run.err.splitlines())


def test_choosing_regions_and_series(cli, file):
    options = ["--region", "Ort", "--only", "a", "--columns", "summe", "--difference", "summe"]
    run = cli("data", file, "--date-format", "dmy", *options)
    assert run.out == "date,region,Summe\n2021-04-03,A,\n2021-04-04,A,12\n"


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ([], "--date-format"),
        (["--date-format", "dmy"], "--region"),
        (["--where", "x"], "--where"),
        (["--date-parts", "Datum"], "--date-parts"),
        (["--date-parts", "year=R", "--date-parts", "year=Summe"], "--date-parts"),
        (["--gaps", "fill"], "--gaps"),
    ],
)
def test_bad_input_gives_one_message_that_names_the_flag(cli, file, options, flag):
    run = cli("data", file, *options)
    assert (run.status, run.out) == (2, "")
    assert flag in run.err and len(run.err.splitlines()) == 1


def test_region_names_stay_text(cli, tmp_path):
    names = ["$x$", "../x", "<b>x</b>", "=SUM(A1)", "[red]x", "東京"]
    path = tmp_path / "names.csv"
    path.write_text("date,area,=n\n" + "".join(f"2021-03-01,{name},-1\n" for name in names), encoding="utf-8")
    header, *rows = csv.reader(io.StringIO(cli("data", path, "--region", "area").out))
    assert header[2] == "'=n"
    assert [row[1:] for row in rows] == [[name.replace("=", "'="), "-1"] for name in names]


def test_a_population_column_is_read_with_the_series(file):
    reading = Reading(file, region="Ort", date_format="dmy")
    with pytest.warns(JaxepiWarning):
        assert list(reading.read(["R"], population="summe").columns[2:]) == ["R", "Summe"]
        assert list(reading.read(["R"], population="1.65e6").columns[2:]) == ["R"]


def test_every_keyword_has_its_flag_and_default():
    keywords = inspect.signature(read_cases).parameters
    # Each command knows which columns it needs, and whether it can use every release.
    decided = ("source", "columns", "releases")
    expected = {name: each.default for name, each in keywords.items() if name not in decided}
    assert {field.name: field.default for field in dataclasses.fields(Reading)[2:]} == expected


def test_several_files_are_read_as_one(cli, tmp_path):
    for name, text in {
        "a": "name,onset\nAnn,2021-03-01\nBo,2021-03-01\n",
        "b": "name,onset\nCy,2021-03-03\n",
    }.items():
        (tmp_path / name).write_text(text)
    run = cli("data", tmp_path / "a", tmp_path / "b", "--count")
    assert run.out == "date,cases\n2021-03-01,2\n2021-03-02,0\n2021-03-03,1\n"


def test_a_command_that_asks_for_releases_gets_no_note_if_there_are_none(file):
    with pytest.warns(JaxepiWarning) as caught:
        cases = Reading(file, region="Ort", date_format="dmy").read(releases=True)
    assert not [
        note
        for note in [*cases.attrs["notes"], *(str(each.message) for each in caught)]
        if "releases=" in note
    ]
