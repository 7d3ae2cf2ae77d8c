"""Known tables, written in random layouts, calendars and number styles, come back the same or are refused."""

import csv
import io
import json
from random import Random

import numpy as np
import pandas as pd

from jaxepi import InputError, read_cases

MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]
REGIONS = ["NA", "01", "Côte d'Ivoire", "Korea, South", 'The "Bay"', "a;b", "=SUM(A1)", "Thüringen"]
DMY, MDY, ISO = {"date_format": "dmy"}, {"date_format": "mdy"}, {"week_system": "iso"}
YEAR = "the year of the first date"

# The frequency in pandas, the date's columns with their formats, and what a user would answer if asked.
# A format is of the period's last day, or of its first if it starts with "<".
CALENDARS = [
    *(
        (frequency, {"date": form}, answers)
        for frequency in ("D", "W-SAT")
        for form, answers in {
            "%Y-%m-%d": {},
            "%Y/%m/%d": {},
            "%Y%m%d": {},
            "%Y-%m-%dT17:00:00+07:00": {},
            "%d %b %Y": {},
            "%A, %B %d, %Y": {},
            "%d-%b-%y": {},
            "%d/%m/%Y": DMY,
            "%d.%m.%Y 08:30": DMY,
            "%d-%m-%y": DMY,
            "%m/%d/%Y": MDY,
            "%m/%d/%y": MDY,
            "%y-%m-%d": {"date_format": "ymd"},
            "excel": {},
            "%d-%b": {"year": YEAR},
            "%d/%m": {"year": YEAR, **DMY},
        }.items()
    ),
    ("D", {"date": "mixed"}, {"date_format": "mixed"}),
    ("D", {"year": "%Y", "month": "%m", "date": "%d"}, {}),
    ("D", {"Jahr": "%Y", "Monat": "%b", "Tag": "%d"}, {}),
    ("D", {"year": "%Y", "doy": "%j"}, {}),
    ("D", {"dateRep": "%d/%m/%Y", "day": "%d", "month": "%m", "year": "%Y"}, DMY),
    ("W-SUN", {"week": "%G-W%V"}, {}),
    ("W-SUN", {"yearweek": "%G%V"}, ISO),
    ("W-SUN", {"year": "%G", "weekofyear": "%V"}, ISO),
    ("W-SAT", {"week_start": "<%Y-%m-%d"}, {}),
    ("W-SAT", {"week start": "<%m/%d/%Y", "week end": "%m/%d/%Y"}, MDY),
    ("M", {"month": "%Y-%m"}, {}),
    ("M", {"month": "%b-%y"}, {}),
    ("M", {"period": "%B %Y"}, {}),
    ("M", {"date": "<%Y-%m-%d"}, {}),
    ("M", {"date": "<%d/%m/%Y"}, DMY),
    ("M", {"date": "%m/%d/%Y"}, MDY),
    ("M", {"year": "%Y", "month": "%B"}, {}),
    ("Q", {"quarter": "%Y-Q%q"}, {}),
    ("Q", {"year": "%Y", "quarter": "%q"}, {}),
    ("Y", {"year": "%Y"}, {}),
    ("W-SUN", {"year": "%g", "week": "%V"}, ISO),
    ("M", {"year": "%y", "month": "%m"}, {}),
    # A name in braces is replaced by a made-up word, and `date_parts` is the answer.
    *[
        ("D", {"{year}": "%Y", "{month}": "%m", "{day}": "%d"}, {}),
        ("D", {"{year}": "%y", "{month}": "%b", "{day}": "%d"}, {}),
        ("D", {"{year}": "%Y", "{day}": "%j"}, {}),
        ("W-SUN", {"{year}": "%G", "{week}": "%V"}, ISO),
        ("W-SUN", {"{year}": "%g", "{week}": "W%V"}, ISO),
        ("M", {"{year}": "%Y", "{month}": "%m"}, {}),
        ("Y", {"{year}": "%Y"}, {}),
    ]
    * 2,
]


def date_text(period, form):
    day = (period.start_time if form[0] == "<" else period.end_time).floor("D")
    if form == "excel":
        return str((day - pd.Timestamp("1899-12-30")).days)
    if form == "mixed":
        form = "%m/%d/%Y" if day.day <= 12 else "%d/%m/%Y"
    return day.strftime(form.removeprefix("<").replace("%q", str(day.quarter)))


def made_up_word(random):
    return "".join(random.choice("bfgkpvz") + random.choice("aeiouäõ") for _ in range(4))


def random_file(seed):
    """The bytes of a file, the options for its layout, the answers to any doubt, and the table that it holds."""
    random = Random(seed)
    frequency, forms, answers = random.choice(CALENDARS)
    parts = {name[1:-1]: made_up_word(random) for name in forms if name[0] == "{"}
    forms = {name.format(**parts): form for name, form in forms.items()}
    answers = answers | ({"date_parts": parts} if parts else {})
    start = pd.Timestamp("2019-12-01") + pd.Timedelta(days=random.randrange(1200))
    length = 40 if "mixed" in forms.values() else random.choice([4, 9, 25 if frequency == "Y" else 30])
    periods = pd.period_range(start, periods=length, freq=frequency)
    regions = sorted(random.sample(REGIONS, random.randint(1, 3)))
    layouts = ["long", "long", "variables", "regions across", "releases", "parts"]
    # In a header, the dates must do without a column's name to explain them.
    layouts += (
        ["dates across"] * 2 * (len(forms) == 1 and not (parts or forms.keys() & {"yearweek", "week_start"}))
    )
    layout = random.choice(layouts)
    places = (
        {"cases": 0, "rate": random.choice([1, 2, 3])} if layout in ("long", "variables") else {"cases": 0}
    )
    scale = {name: 10 ** random.randint(1, 7) for name in places}
    point, thousands = random.choice(MARKS)
    absent = random.choice(["", "NA", "n/a", "-", ".", "X", "#N/A"])

    def value(name, period):
        present = period in periods[:2] or random.random() > 0.1
        return round(random.random() * scale[name], places[name]) if present else np.nan

    def text(number, name="cases"):
        written = f"{number:,.{places[name]}f}".translate({ord(","): thousands, ord("."): point})
        return absent if np.isnan(number) else written

    truth = {
        (area, period): {name: value(name, period) for name in places}
        for area in regions
        for period in periods
    }
    dates = {period: {name: date_text(period, form) for name, form in forms.items()} for period in periods}
    options, records = {"region": "area"}, []
    for (area, period), values in truth.items():
        row, cases = {**dates[period], "area": area}, values["cases"]
        if layout == "long":
            records.append(row | {name: text(each, name) for name, each in values.items()})
        elif layout == "variables":
            records += [row | {"metric": name, "value": text(each, name)} for name, each in values.items()]
            options["series_column"] = "metric"
        elif layout == "releases":
            records += [
                row | {"as_of": day, "cases": text(n)}
                for day, n in (("2060-01-20", cases), ("2060-01-13", 1))
            ]
        elif layout == "parts":
            records += [
                row | {"sex": sex, "cases": text(n)}
                for sex, n in (("F", cases // 3), ("M", cases - cases // 3))
            ]
    if layout == "regions across":
        records = [
            dates[period] | {area: text(truth[area, period]["cases"]) for area in regions}
            for period in periods
        ]
        options = {"region_columns": True}
    if layout == "dates across":
        records = [
            {"area": area}
            | {next(iter(dates[period].values())): text(truth[area, period]["cases"]) for period in periods}
            for area in regions
        ]

    def shuffle_some(records):
        low = random.randrange(len(records))
        some = records[low : low + len(periods)]
        records[low : low + len(some)] = random.sample(some, len(some))

    random.choice([random.shuffle, shuffle_some, list.reverse, len])(records)
    answers = {name: periods[0].end_time.year if each == YEAR else each for name, each in answers.items()}
    table = pd.DataFrame(
        [
            {"date": period.end_time.floor("D"), "region": area, **values}
            for (area, period), values in truth.items()
        ]
    )
    return written(records, layout, random), options, answers | {"decimal": point}, table


def written(records, layout, random):
    names = list(records[0]) if layout == "dates across" else random.sample(list(records[0]), len(records[0]))
    if random.random() < 0.15:
        return json.dumps(random.choice([records, {"data": records}])).encode()
    rows = [[record[name] for name in names] for record in records]
    rows.insert(random.randrange(len(rows)), random.choice([[], [""] * len(names)]))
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
    ).writerows([*above, names, *rows, *below])
    return text.getvalue().encode(random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))


def read_back(seed):
    """Whether the table came back, once the reader's questions were answered. It must not come back changed."""
    content, options, answers, table = random_file(seed)
    while True:
        try:
            cases = read_cases(io.BytesIO(content), **options)
            break
        except InputError as error:
            asked = [name for name in answers if f"{name}=" in str(error) and name not in options]
            if not asked:
                assert "date_parts" not in answers, f"seed {seed}: {error}"
                return False
            options[asked[0]] = answers[asked[0]]
    pd.testing.assert_frame_equal(cases, table, check_like=True, check_dtype=False, obj=f"seed {seed}")
    return True


def damaged(seed):
    content, options, answers, _ = random_file(seed)
    content, random = bytearray(content), Random(-seed)
    for _ in range(random.randint(1, 4)):
        at = random.randrange(len(content) + 1)
        content[at : at + random.choice([0, 1, 1, 30, 3000])] = bytes(
            [random.choice(b'",;\n\t 09/-.x\0\xe9')]
        )
    extra = random.choice(
        [{}, {}, {"count": True}, {"gaps": "zero"}, {"sum_into": "month"}, {"period": "week"}]
    )
    return bytes(content), options | answers | extra


def test_a_known_table_is_never_read_as_another():
    assert np.mean([read_back(seed) for seed in range(250)]) > 0.95


def test_damaged_files_give_a_table_or_a_message():
    for seed in range(200):
        content, options = damaged(seed)
        try:
            cases = read_cases(io.BytesIO(content), **options)
        except InputError as error:
            assert len(str(error)) > 30
        else:
            assert len(cases) and not cases.duplicated(["region", "date"]).any()
