"""Tables written in random dialects come back the same, or with a message that names the option."""

import csv
import datetime
import io
from random import Random

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi import InputError, read_cases

DATES = {
    "%Y-%m-%d": None,
    "%Y/%m/%d": None,
    "%Y%m%d": None,
    "%Y-%m-%dT17:00:00+07:00": None,
    "%d %b %Y": None,
    "%A, %B %d, %Y": None,
    "%d-%b-%y": None,
    "%d/%m/%Y": "dmy",
    "%d.%m.%Y 08:30": "dmy",
    "%d-%m-%y": "dmy",
    "%m/%d/%Y": "mdy",
    "%m/%d/%y": "mdy",
    "%y-%m-%d": "ymd",
    "excel": None,
}
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]
REGIONS = ["NA", "01", "Côte d'Ivoire", "Korea, South", 'The "Bay"', "a;b", "=SUM(A1)", "Thüringen"]


@st.composite
def files(draw):
    """The bytes of a file, the options that settle any doubt about it, and what it holds."""
    random = Random(draw(st.integers(0, 2**32)))
    regions = sorted(random.sample(REGIONS, random.randint(1, 3)))
    start = datetime.date(2019, 12, 1) + datetime.timedelta(random.randrange(1200))
    step, wide = random.choice([1, 1, 7]), random.random() < 0.3
    dates = [start + datetime.timedelta(step * n) for n in range(random.choice([4, 9, 40]))]
    form, (point, thousands) = random.choice(list(DATES)), random.choice(MARKS)
    absent = random.choice(["", "NA", "n/a", "-", ".", "X", "#N/A"])
    places = {"cases": 0} if wide else {"cases": 0, "rate": random.choice([1, 2, 3])}
    scale = {name: 10 ** random.randint(1, 7) for name in places}

    def value(name, date):
        present = date in dates[:2] or random.random() > 0.1
        return round(random.random() * scale[name], places[name]) if present else np.nan

    def date_text(date):
        return str((date - datetime.date(1899, 12, 30)).days) if form == "excel" else date.strftime(form)

    def number_text(name, value):
        text = f"{value:,.{places[name]}f}".translate({ord(","): thousands, ord("."): point})
        return absent if np.isnan(value) else text

    truth = {
        (region, date): {name: value(name, date) for name in places} for region in regions for date in dates
    }
    if wide:
        header = ["Area", *map(date_text, dates)]
        rows = [
            [region, *(number_text("cases", truth[region, date]["cases"]) for date in dates)]
            for region in regions
        ]
    else:
        order = random.sample(range(4), 4)
        header = [random.choice([str.upper, str.title])(["date", "area", *places][at]) for at in order]
        rows = [
            [[date_text(date), region, *(number_text(*pair) for pair in values.items())][at] for at in order]
            for (region, date), values in truth.items()
        ]
    random.shuffle(rows)
    rows.insert(random.randrange(len(rows)), random.choice([[], [""] * len(header)]))
    above = random.choice(
        [[], [["Daily cases, by area"], []], [["Exported", "2024-01-31"], ["Rows", "12"], []]]
    )
    below = random.choice([[], [[], ["Source: the ministry; provisional"]], [["* revised on 3 May"], [""]]])
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=random.choice(",;\t|"),
        quoting=random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        lineterminator=random.choice(["\n", "\r\n", "\r"]),
    ).writerows([*above, header, *rows, *below])
    encoding = random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    return text.getvalue().encode(encoding), {"date_format": DATES[form], "decimal": point}, truth


@settings(max_examples=400)
@given(files())
def test_random_dialects_are_read_back(file):
    content, answers, truth = file
    options = {}
    while True:
        try:
            cases = read_cases(io.BytesIO(content), region="area", **options)
            break
        except InputError as error:
            asked = [name for name, answer in answers.items() if f"{name}={answer!r}" in str(error)]
            assert asked and asked[0] not in options, f"{error}\n{content!r}"
            options[asked[0]] = answers[asked[0]]
    assert list(zip(cases["region"], cases["date"].dt.date, strict=True)) == list(truth), content
    found = cases.rename(columns=str.lower).drop(columns=["date", "region"])
    assert sorted(found.columns) == list(next(iter(truth.values()))), content
    for name in found.columns:
        np.testing.assert_array_equal(found[name], [values[name] for values in truth.values()], repr(content))


@settings(max_examples=400)
@given(files(), st.randoms(use_true_random=True))
def test_damaged_files_never_crash(file, random):
    content = bytearray(file[0])
    for _ in range(random.randint(1, 4)):
        at = random.randrange(len(content) + 1)
        content[at : at + random.choice([0, 1, 1, 30, 3000])] = bytes(
            [random.choice(b'",;\n\t 09/-.x\0\xe9')]
        )
    try:
        cases = read_cases(io.BytesIO(content), region="area")
    except InputError as error:
        assert len(str(error)) > 30
    else:
        assert len(cases) and not cases.duplicated(["region", "date"]).any()
