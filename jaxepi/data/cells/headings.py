"""What a column's name says about its cells, in the languages that agencies publish in.

Every pattern is matched against `words(name)`: lower case, without accents, one space between words.
"""

import functools
import re

from ..names import words

# The first that fits is taken, so "day of week" is no day and "year week" is no year.
_CALENDAR_UNITS = {
    "weekday": r"day ?of ?(?:the )?week|week ?day|day name|dow|wday|wochentag|(?:dia|jour)(?: \w\w)* sema\w+",
    "day of year": r"day ?of ?(?:the )?year|doy|yday|julian(?: day)?",
    "fortnight": r"bi ?weeks?|fortnights?",
    "week": r"(?:epi|iso|mmwr|year)?(?:weeks?|wk)(?:ofyear|num|number|no|nr|start|end|ending)?|woy|kw|epiw|"
    r"\w*woche|wochen(?:beginn|anfang|ende)|semaine|semana|settimana|minggu|pekan|vecka|uge|uke|viikko|"
    r"tydzien|неделя|周|週|주",
    "month": r"(?:year)?months?(?:ofyear|num|name)?|mm|mon|mth|yyyymm|\w*monat|mois|mes|mese|bulan|maand|месяц|月|월",
    "quarter": r"(?:year)?quarter|qtr|quartal|kwartaal|trimestre|kuartal|triwulan",
    "year": r"(?:epi|iso|mmwr)?year|yr|yyyy|\w*jahr|annee|ano|anio|anno|tahun|jaar|rok|год|年|년",
    "season": r"(?:flu |influenza )?(?:season|saison)|temporada|stagione",
    "date": r"(?!update)\w*date|dates|\w*datum|data|fecha|tanggal|tgl|tarikh|dt|ds|time|timestamp|datetime|"
    r"periode?|periodo|дата|日期|日付|날짜",
    "day": r"days?|day ?of ?(?:the )?month|mday|dd|t|hari|tag|jour|dia|giorno|dag|день|日|일",
}
_FIRST_DAY = r"start|starting|begin|beginning|commencing|from|debut|inicio|inizio|awal|von|beginn|anfang"
_LAST_DAY = r"end|ending|ended|until|fin|fine|fim|akhir|bis|ende"
# Words that leave the meaning of a calendar word as it is: "ISO week", "week number", "semana epidemiologica".
_QUALIFIERS = (
    r"epi|surveillance|morbidity|yr|epidemiolog\w+|iso|mmwr|report|reporting|calendar|year|number|no|num|nr|index|ke|id|name|of|the|in|"
    rf"de|del|da|{_FIRST_DAY}|{_LAST_DAY}"
)
_ANY_UNIT = "|".join(_CALENDAR_UNITS[unit] for unit in ("date", "day", "week"))


@functools.lru_cache(maxsize=4096)
def calendar_unit(name: str) -> str | None:
    """The part of the calendar that a column is named for, such as "week" or "date", or None."""
    core = words(name)
    for unit, pattern in _CALENDAR_UNITS.items():
        if re.fullmatch(rf"(?:(?:{_QUALIFIERS}) )*(?:{pattern})(?: (?:{_QUALIFIERS}|{_ANY_UNIT}))*", core):
            return unit
    return None


def unit_and_event(name: str) -> tuple[str | None, str]:
    """A name such as "onset_year" as its unit, "year", and the event that it dates, "onset"."""
    if unit := calendar_unit(name):
        return unit, ""
    parts = words(name).split()
    for at, word in enumerate(parts if len(parts) <= 4 else []):
        if len(word) > 2 and (unit := calendar_unit(word)):
            return unit, " ".join(parts[:at] + parts[at + 1 :])
    return None, ""


def is_event(name: str) -> bool:
    """Whether a name is that of a step in a case's history, by which it may be dated."""
    return bool(re.fullmatch(r"(?:onset|report|notif|diagnos|admission|sampl|specimen)\w*", name))


def period_edge(name: str) -> str | None:
    """Which day of a period a column says that it gives: "first" (week_start), "last" (week_end) or None."""
    if _has(name, rf"(?:week|wochen)?(?:{_LAST_DAY})(?:date)?|last day|w e|as of|^to|to$"):
        return "last"
    return (
        "first" if _has(name, rf"(?:week|wochen)?(?:{_FIRST_DAY})(?:date)?|w ?c|week of$|first day") else None
    )


def mentions_date(name: str) -> bool:
    """Whether a name has a word for date anywhere in it."""
    return _has(name, r"\w*date|\w*datum|fecha|tanggal")


def is_release(name: str) -> bool:
    """Whether a column says when its rows were published."""
    return _has(
        name,
        r"as ?of|as at|issued?|version|vintage|released?|revision|snapshot|publi(?:shed|sh|cation)|pub date|"
        r"updated?|extract(?:ed|ion)?|download(?:ed)?|retrieved|datenstand|stand",
    )


def is_code(name: str) -> bool:
    """Whether a column's numbers name things, as postcodes do, and so count nothing."""
    return _has(
        name,
        r"id|uid|fid|objectid|geoid|(?:post|zip|geo|area)?code|code\d|fips|zip|ags|nuts\d?|ibge|insee|cod|codice|"
        r"codigo|kode|iso numeric|^(?:region|date|unnamed 0)$",
    )


def is_row_number(name: str) -> bool:
    """Whether a name is one that people and programs give to a column that numbers the rows."""
    pattern = r"column 1|no|nr|num|number|nomor|s ?no|sl no|sr no|index|idx|seq|obs|(?:row|line) ?(?:n\w*)?|"
    return bool(re.fullmatch(pattern, words(name)))


def is_case_number(name: str) -> bool:
    """Whether a name could head the serial number of each person, as "patient" does."""
    person = r"case|patient|person|subject|record|individual|caso|paciente|pasien|fall"
    return bool(re.fullmatch(rf"(?:{person})(?: ?(?:no|nr|num|number))?", words(name)))


def is_age(name: str) -> bool:
    """Whether a column gives ages or age groups. "Age 65" does not: it counts the people of that age."""
    age = r"age\d*|edad|idade|eta|alter|umur|usia|leeftijd"
    around = r"group|grp|band|class|range|category|cat|bracket|years?|yrs|in|at|onset|cl|classe|d|de|grupo|"
    around += r"fascia|kelompok|tranche|patient|case"
    joined = r"age(?:group|grp|band|class|cat)|altersgruppe|faixa etaria|leeftijdsgroep"
    return bool(re.fullmatch(rf"(?:(?:{around}) )*(?:{age}|{joined})(?: (?:{around}))*", words(name)))


def is_sex(name: str) -> bool:
    """Whether a column gives each row's sex."""
    sex = r"sex|sexe|sexo|sesso|gender|genero|geschlecht|geslacht|(?:jenis )?kelamin"
    return bool(re.fullmatch(rf"(?:\w+ )?(?:{sex})(?: code| id)?", words(name)))


def is_birth_date(name: str) -> bool:
    """Whether a column says when a person was born."""
    return _has(name, r"dob|birth|birthdate|born|geburts\w+|naissance|nacimiento|nascimento|nasc|lahir")


def identifies_person(name: str) -> bool:
    """Whether a column could tell who someone is, if it differs from row to row."""
    pattern = (
        r"(?:first|last|sur|fore|full)?name|nama|nombre|nome?|address|alamat|phone|telephone|tel|mobile|"
    )
    return is_birth_date(name) or is_case_number(name) or _has(name, pattern + r"e ?mail|ssn|nik|mrn|id|uid")


def is_place(name: str) -> bool:
    """Whether a column names places, which do not overlap one another."""
    return _has(
        name,
        r"(?:sub ?)?(?:region|area|district)\w*|provin\w+|prov|state|country|county|city|town|village|borough|"
        r"parish|ward|zone|territory|prefecture|canton|municip\w+|commune|comun[ae]|d[ei]part[ae]?ment\w*|dep|"
        r"reg|location|locality|place|part|site|hospital|facility|clinic|trust|jurisdiction|island|admin ?\d|"
        r"(?:bundes)?land|\w*kreis|bezirk|kanton|gemeinde|gemeente|estado|uf|entidad|pais|pays|ville|kabupaten|"
        r"kota|kecamatan|kelurahan|wilayah|regency|geo\w*|[lu]tla|fips|nuts\d?|zip|postcode",
    )


def is_level(name: str) -> bool:
    """Whether a column says if a row is a nation, a province or a district."""
    return _has(name, "level") or (_has(name, "type") and is_place(name))


def is_measure(name: str) -> bool:
    """Whether a column says what each row measures, so that its rows cannot be added."""
    return _has(
        name,
        r"variable|metric|measure|indicator|series|type|status|outcome|target|unit|source|version|"
        r"scenario|model|quantile|pathogen|virus|disease|organism",
    )


def is_count(name: str) -> bool:
    """Whether a column is named as a number of people or events."""
    return _has(
        name,
        r"cases|deaths|counts?|admissions|tests|total|new|value|observation|incidence|confirmed|casos|obitos|"
        r"casi|cas|kasus|jumlah|anzahl\w*|falle|aantal|freq|frequency|^n$",
    )


def is_rate(name: str) -> bool:
    """Whether a series is named as a rate, share or average, which cannot be added up."""
    return "%" in name or _has(
        name,
        r"rate|ratio|percent\w*|pct|share|proportion|positivity|density|mean|average|taux|tasa|"
        r"per (?:\d\w*|million|thousand|capita|cent)",
    )


def is_called_cumulative(name: str) -> bool:
    """Whether a series is named as a running total beyond doubt."""
    return _has(name, r"\w*[ck]umul\w*|a?cum|running") and not _has(name, "active|aktif|dirawat")


def is_called_total(name: str) -> bool:
    """Whether a series is named as a running total, though "total" may also be a day's sum over groups."""
    return is_called_cumulative(name) or ("total" in words(name) and not is_called_current(name))


def is_called_current(name: str) -> bool:
    """Whether a series is named as new counts or as a present level, either of which may fall."""
    return not is_called_cumulative(name) and _has(
        name,
        r"active|aktif|activos|ativos|attualmente|totale positivi$|current\w*|prevalence|occupied|occupancy|icu|"
        r"in hospital|ospedalizzati|dirawat|new|daily|weekly|nuovi|nuevos|novos|harian",
    )


@functools.lru_cache(maxsize=16_384)
def _has(name: str, pattern: str) -> bool:
    """Whether the pattern matches whole words of the name."""
    return bool(re.search(rf"\b(?:{pattern})\b", words(name)))
