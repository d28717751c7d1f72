"""What the headings of a table of figures mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from ..columns.ages import AgeGroup, age_group, is_all_ages, is_unknown_age
from ..columns.sexes import sex_named_in, sex_of
from ..files.layout import Cells, filled, fold, plain
from ..files.tabular import Table

# As `squeezed` writes them.
_NAMES = {
    "age": "age ages x agex agegroup agegroups ageband ageclass ageyears ageinyears agelastbirthday agegrp "
    "attainedage issueage entryage ageatentry exactage alter altersgruppe altersjahre edad eta idade leeftijd "
    "alder vek wiek agerevolu ageatdeath ageattimeofdeath singleyearofage singleyearages "
    "fiveyearagegroups tenyearagegroups",
    "year": "year years yr calendaryear yearofdeath time timeperiod period date refdate jahr annee ano anno "
    "jaar ar rok stichtag tid perioden periodo",
    "sex": "sex sexes gender sexe geschlecht sexo sesso geslacht kon kjonn pohlavi plec",
    "duration": "duration dur policyyear selectyear yearssinceentry dauer duree",
    "deaths": "deaths death dx dxt d dead died numberofdeaths deathcount deathcounts deces gestorbene "
    "sterbefalle tote defunciones decessi morti obitos overledenen doda dode zemreli zgony",
    "exposure": "exposure exposures ext e exposuretorisk exposedtorisk etr personyears lifeyears yearslived "
    "centralexposure initialexposure exposition expo",
    "population": "population pop populationsize meanpopulation midyearpopulation bevolkerung poblacion "
    "popolazione populacao bevolking folkmangd befolkning ludnosc populationmoyenne "
    "gemiddeldebevolking durchschnittsbevolkerung",
    "mu": "mu mux μ μx mx nmx hazard forceofmortality centralrate centraldeathrate",
    "rate": "rate rates mx nmx deathrate deathrates mortalityrate centralrate centraldeathrate",
    "q": "q qx qy qxt nqx deathprobability probabilityofdeath probabilityofdying sterbewahrscheinlichkeit",
    "survivors": "lx ly survivors uberlebende",
    "improvement": "improvement improvements improvementrate",
    "selection": "selection selectionfactor selectionfactors",
    "cause": "cause causes causeofdeath underlyingcause icd icd10 todesursache causededeces causa causademuerte "
    "causadimorte doodsoorzaak dodsorsak",
    "value": "value values obsvalue count number n wert anzahl valeur valor",
}
NAMES = {field: frozenset(names.split()) for field, names in _NAMES.items()}
AXES = ("age", "year", "sex", "duration")
_UNIT = re.compile(
    r"(?<![\d.,] )(?<!\d)[%‰]|per ?(cent|mille|thousand|1[ ,.0]*00)|thousands|millions|['’(]000s?\b|"
    r"\b(in|je|pour|x) ?1[ ,.0]*00|promille|prozent|tausend|milliers",
    re.I,
)
_PARTS_OF_A_YEAR = re.compile(r"([(\[]|\bin )((person|life)[- ])?(months|weeks|days)[)\]]?$", re.I)


def squeezed(heading: str) -> str:
    """A heading without case, accents, punctuation or a closing remark: "q(x)" is qx, "Age (years)" is age."""
    return plain(re.sub(r"(?<=.)[(\[][^()\[\]]{4,}[)\]]$", "", fold(heading))).replace(" ", "")


def names(heading: str, field: str) -> bool:
    return squeezed(heading) in NAMES.get(field, ())


def states_unit(heading: str) -> bool:
    """Whether the figures below are in thousands, per cent or the like."""
    return bool(_UNIT.search(heading) or _PARTS_OF_A_YEAR.search(heading))


def require_years(file: str, heading: str) -> None:
    """Of a column of ages or durations."""
    if _PARTS_OF_A_YEAR.search(heading):
        raise InputError(
            f"{file}: the column {heading!r} is not in years. Convert it to whole years, and rename it."
        )


def count_day(label: str) -> tuple[int, str] | None:
    """The year, and the month and day, of a count dated `2020-01-01`, `31.12.2020` or `Mid-2020`."""
    text = re.sub(r"^mid[- ](\d{4})$", r"\1-06-30", fold(label))
    text = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})$", r"\3-\2-\1", text)
    found = re.fullmatch(r"(\d{4})-(01-01|06-30|07-01|12-31)(?: 00:00:00)?", text)
    return (int(found[1]), found[2]) if found else None


def year_of(label: str) -> int | None:
    """The year in `1961`, `X1961`, `1961.0`, `1961 [YR1961]` or the date of a count."""
    if day := count_day(label):
        return day[0]
    found = re.fullmatch(
        r"(?:x|y|yr|year)?[ _]?(1[5-9]\d\d|2[0-4]\d\d)(?:[.,]0+| ?\*| ?\[.*\]| ?\(provisional\))?",
        fold(label),
    )
    return int(found[1]) if found else None


def duration_of(label: str) -> int | None:
    """The number in `2`, `Duration 2` or `q[x]+2`; -1 for the ultimate rates."""
    text = fold(label)
    if re.fullmatch(r"ult(imate|\.)?|q[ _(]?x( ?\+ ?\d+)?\)?|(dur\w* ?)?\d{1,3} ?\+", text):
        return -1
    found = re.fullmatch(r"(?:dur\w*?|q?\[x(?:-\d+)?\] ?\+)?[ _]?(\d{1,3})(?:[.,]0+)?|q\[x\]", text)
    return int(found[1] or 0) if found else None


def is_header(cells: Cells, options: FileFormat, mapped: Sequence[str] = ()) -> bool:
    """Whether a row could head figures by age: it names an axis, or lists sexes, years or ages across."""
    words = filled(cells)
    if len(words) < 2 or any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", word) for word in words):
        return False
    if mapped or any(names(word, "age") or names(word, "duration") for word in words):
        # Two words over a wide table are merged headings, such as "Year" and "Age" above the ages themselves.
        return len(words) > 2 or len(cells) <= 3 or (not any(cells[2:]) and len(cells) < 6)
    rest = filled(cells[1:])
    sexes = [sex_of(word, options) for word in rest]
    # A sex that is repeated from column to column stands over a further row, such as years.
    return (all(sexes) and all(a != b for a, b in pairwise(sexes))) or _rising(rest)


def _rising(labels: Cells) -> bool:
    years = [year for label in labels if (year := year_of(label))]
    ages = [group.age for label in labels if (group := age_group(label))]
    steps = [b - a for a, b in pairwise(max(years, ages, key=len))]
    return len(steps) >= 2 and sum(0 < abs(step) <= 10 for step in steps) >= max(len(labels) - 4, 2) * 0.9


@dataclass(frozen=True)
class Column:
    """A column with what its headings say of it."""

    place: int
    name: str
    """Its name in the table's frame."""
    headings: tuple[str, ...]
    """From the top down; the last is its own header."""
    sex: str | None
    year: int | None
    subject: str
    """Its header without the sex: "deaths" for deaths_male, and nothing for Male."""

    @property
    def header(self) -> str:
        return self.headings[-1]

    @property
    def age(self) -> AgeGroup | None:
        return age_group(self.subject)

    @property
    def is_age(self) -> bool:
        return bool(self.age) or is_unknown_age(self.subject) or is_all_ages(self.header)

    def holds(self, field: str) -> bool:
        return names(self.subject, field) or any(names(heading, field) for heading in self.headings[:-1])

    def stands_under(self, wanted: str) -> bool:
        return any(f" {plain(wanted)} " in f" {plain(heading)} " for heading in self.headings)

    def __str__(self) -> str:
        return " / ".join(heading[:40] for heading in self.headings if heading) or self.name


def bands(table: Table) -> list[Cells]:
    """The rows of headings just above the header, each heading carried right as merged cells are."""
    if table.delimiter == " ":
        return []
    found, headers = [], [fold(cell) for cell in table.header]
    for row in reversed(table.above):
        # A title that commas have cut up starts in the first column, and has no like columns to tell apart.
        is_title = row[0] and len(set(headers)) == len(headers) and all(headers)
        if not any(row[1:]) or is_title or len(found) == 5:
            break
        carried = [""]
        for cell in row:
            carried.append(cell or carried[-1])
        found.insert(0, carried[1:])
    return found


def title(table: Table) -> str:
    """The text above the headings."""
    rows = table.above[: len(table.above) - len(bands(table))]
    return " ".join(cell for row in rows for cell in row if cell)


def columns_of(table: Table) -> list[Column]:
    above, columns = bands(table), []
    for place, (name, header) in enumerate(zip(table.columns, table.header, strict=True)):
        headings = (*(row[place] for row in above), header)
        sex, subject = _without_sex(header, table.options)
        for heading in reversed(headings[:-1]):
            sex = sex or sex_of(heading, table.options) or sex_named_in(heading)
        year = next((year for text in (subject, *headings[:-1]) if (year := year_of(text))), None)
        columns.append(Column(place, name, headings, sex, year, subject))
    return columns


def _without_sex(header: str, options: FileFormat) -> tuple[str | None, str]:
    if (sex := sex_of(header, None if header.isdecimal() else options)) and header:
        return sex, ""
    for pattern in (r"(?P<rest>.+?)[ _.,(/-]+(?P<sex>\w+)\)?", r"(?P<sex>[^\W_]+)[ _.,:/-]+(?P<rest>.+)"):
        found = re.fullmatch(pattern, header)
        if found and found["sex"].casefold() not in ("t", "k", "w", "all") and (sex := sex_of(found["sex"])):
            return sex, found["rest"]
    return None, header
