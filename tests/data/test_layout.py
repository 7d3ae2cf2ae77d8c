import pytest

from jaxepi import InputError

BODY = "2021-03-01,5,1\n2021-03-02,7,2\n"


@pytest.mark.parametrize(
    "text",
    [
        "Report\n\nSource,Ministry\nExported,2024-01-31\ndate,cases,deaths\n" + BODY,
        "date,cases,deaths\n,people,people\n" + BODY,
        "date,cases,deaths\n#date,#affected+infected,#affected+killed\n" + BODY,
        "When,Counts,Counts\ndate,cases,deaths\n" + BODY,
        "date,cases,deaths\n" + BODY + "Total,12,3\n\nProvisional, may change, see notes, page 2\n",
        "date,cases,deaths\n2021-03-01,5,1\ndate,cases,deaths\n2021-03-02,7,2\n",
        ",date,cases,deaths\n0,2021-03-01,5,1\n1,2021-03-02,7,2\n",
        ",cases,deaths\n" + BODY,
        "sep=,\ndate,<b>cases</b>, deaths ,\n" + BODY,
        "date  cases deaths\n" + BODY.replace(",", "   "),
        "| date | cases | deaths |\n|---|---|---|\n| 2021-03-01 | 5 | 1 |\n| 2021-03-02 | 7 | 2 |\n",
    ],
)
def test_the_table_is_found_among_other_lines(read, text):
    cases = read(text)
    assert list(cases.columns) == ["date", "cases", "deaths"]
    assert cases[["cases", "deaths"]].to_numpy().tolist() == [[5, 1], [7, 2]]


def test_two_header_rows_are_joined_where_names_repeat(read):
    cases = read("Date,Cases,,Deaths,\n,New,Total,New,Total\n2021-03-01,1,2,3,4\n")
    assert list(cases.columns) == ["date", "Cases New", "Cases Total", "Deaths New", "Deaths Total"]


def test_columns_may_be_named_by_codes_or_like_marks_for_missing(read):
    assert list(read("date,01,02\n" + BODY).columns) == ["date", "01", "02"]
    assert list(read("date,NA,X\n" + BODY).columns) == ["date", "NA", "X"]
    assert read("t,x\n0,5\n1,7\n")["x"].tolist() == [5, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("date,cases\n", "no rows of data"),
        (BODY, "no header"),
        ("date,cases\n2021-03-01,998\n2021-03-02,1,010\n2021-03-03,999\n", "Line 3 has 3 fields"),
        ('date,note,n\n2021-03-01,"open,1\n2021-03-02,,2\n', "Line 2 has a quotation mark"),
        ("date,name\n2021-03-01,a\n2021-03-02,b\n", "no column of numbers"),
        ("date~n\n2021-03-01~5\n", "--separator"),
        ("date,cases,deaths\n" + BODY + "date,deaths,cases\n" + BODY.replace("-03-", "-04-"), "second table"),
        ("date,a,b\n" + BODY * 9 + "date,b,a\n" + BODY, "second table, .* line 20"),
        ("area,1/30/21,1/31/21\na,1,2\nb,3,4\nc,5,6\narea,1/20/21,1/21/21\nd,1,2\n", "second table"),
        ("date,cases,deaths\n2021-03-01,<5,1\n2021-03-02,<5,2\n2021-03-03,9,3\n", "--missing"),
        ("size,n\n4,5\n6,7\n", "--date-column"),
        ("area,1/30/21,1/31/21,1/32/21\na,1,2,3\n", "'1/32/21'"),
    ],
)
def test_what_is_not_a_table_of_cases_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_short_line_is_reported(read):
    assert "line 4" in read("date,cases,deaths\n" + BODY + "2021-03-03,1").attrs["notes"][0]


@pytest.mark.parametrize(
    ("last", "regions"),
    [("Total,6,9", "ab"), ("=SUM(A1),1,2", ["=SUM(A1)", *"ab"]), ("All Saints,1,2", ["All Saints", *"ab"])],
)
def test_only_a_total_is_dropped_from_the_foot_of_a_wide_table(read, last, regions):
    cases = read(f"area,1/30/21,1/31/21\na,1,2\nb,5,7\n{last}\n", region="area")
    assert list(cases["region"].unique()) == list(regions)


def test_a_dated_footer_is_no_region(read):
    cases = read("area,date,n\na,2021-03-01,1\na,2021-03-02,3\n\nLast updated,2021-03-05\n", region="area")
    assert set(cases["region"]) == {"a"}


def test_region_names_stay_as_written(read):
    names = ["01", "1", "<b>x</b>", "NA", "nan"]
    text = "date,code,n\n" + "".join(f"2021-03-01,{name},5\n" for name in names)
    assert read(text, region="CODE")["region"].tolist() == names


def test_a_slip_in_a_region_name_is_merged_and_reported(read):
    cases = read("date,area,n\n2021-03-01,Bali,1\n2021-03-02,BALI ,2\n2021-03-03,Bali,3\n", region="area")
    assert set(cases["region"]) == {"Bali"} and "'BALI'" in cases.attrs["notes"][0]
    wide = "part,area,1/30/21,1/31/21\na,Bali,1,2\nb,Bali,1,3\nc,BALI,1,4\n"
    assert read(wide, region="area")["cases"].tolist() == [3, 9]
