"""What the headings of a table of figures mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from ..columns.ages import AgeGroup, age_group, is_all_ages, is_unknown_age, open_end
from ..columns.sexes import sex_named_in, sex_of
from ..files.layout import Cells, filled, fold, plain
from ..files.table import TextTable

# As `squeezed` writes them.
_NAMES = {
    "age": "age ages x agex agegroup agegroups ageband ageclass ageyears ageinyears agelastbirthday agegrp "
    "attainedage attage issueage issage entryage ageatentry exactage alter altersgruppe altersjahre "
    "edad eta idade leeftijd alder vek wiek agerevolu ageatdeath ageattimeofdeath singleyearofage singleyearages "
    "fiveyearagegroups tenyearagegroups",
    "year": "year years yr calendaryear yearofdeath time timeperiod period date refdate jahr annee ano anno "
    "jaar ar rok stichtag tid perioden periodo",
    "birth": "yearofbirth yearsofbirth birthyear yob born cohort birthcohort generation generations geburtsjahr "
    "geburtsjahrgang jahrgang anneedenaissance geboortejaar annodinascita anodenacimiento fodelsear",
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
MOST_BANDS = 10
_UNIT = re.compile(
    r"(?<![\d.,] )(?<!\d)[%‰]|per ?(cent|mille|thousand|1[ ,.0]*00)|thousands|millions|['’(]000s?\b|"
    r"\b(in|je|pour|x) ?1[ ,.0]*00|promille|prozent|tausend|milliers|(^|\()(ths|thousand|1[ ,.]?000)( [a-z]+)?(\)|$)",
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
    """The year in `1961`, `X1961`, `1961.0`, `1961 [YR1961]`, `Born 1961` or the date of a count."""
    if day := count_day(label):
        return day[0]
    found = re.fullmatch(
        r"(.*?)[ _]?(1[5-9]\d\d|2[0-4]\d\d)(?:[.,]0+| ?\*| ?\[.*\]| ?\(provisional\))?", fold(label)
    )
    is_year = found and (found[1] in ("", "x", "y", "yr", "year") or names(found[1], "birth"))
    return int(found[2]) if found and is_year else None


def dated(label: str) -> tuple[int, str | None] | None:
    """A label's year, and its side: the day of a count, the sign at a change of border, or `>` or `<` for that
    year and all after or before it."""
    if day := count_day(label):
        return day
    bare = label.rstrip("+- ")
    if year := year_of(bare):
        return year, label[len(bare) :].strip()[:1] or None
    if (ended := open_end(fold(label))) and year_of(str(ended.edge)):
        return ended.edge, ">" if ended.upwards else "<"
    return None


def duration_of(label: str) -> int | None:
    """The number in `2`, `Duration 2` or `q[x]+2`; -1 for the ultimate rates."""
    text = fold(label)
    ended = open_end(re.sub(r"^dur[a-z.]* ?", "", text))
    is_later_years = ended is not None and ended.upwards and ended.edge < 1000
    if is_later_years or re.fullmatch(r"ult(imate|\.)?|q[ _(]?x( ?\+ ?\d+)?\)?", text):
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
    years = [found[0] for label in labels if (found := dated(label))]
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
    side: str | None = None
    """As `dated` gives it."""
    unit: str = ""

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
        return any(names(text, field) for text in (self.subject, self.unit, *self.headings[:-1]))

    @property
    def with_unit(self) -> str:
        return f"{self} ({self.unit})" if self.unit else str(self)

    def stands_under(self, wanted: str) -> bool:
        return any(f" {plain(wanted)} " in f" {plain(heading)} " for heading in self.headings)

    def __str__(self) -> str:
        return " / ".join(heading[:40] for heading in self.headings if heading) or self.name


def _first_band(table: TextTable) -> int:
    """Where the rows of headings start among the rows above the header."""
    start = len(table.above)
    if table.delimiter == " ":
        return start
    headers = [fold(cell) for cell in table.header]
    has_like_columns = len(set(headers)) < len(headers) or not all(headers)
    # Past a blank row, headings are sought only while there are columns that nothing tells apart yet.
    told_apart = [(header,) for header in headers]
    for index in reversed(range(max(start - MOST_BANDS, 0), start)):
        row = table.above[index]
        if not any(row) and len(set(told_apart)) < len(told_apart):
            continue
        # A title that commas have cut up starts in the first column, and has no like columns to tell apart.
        if not any(row[1:]) or (row[0] and not has_like_columns):
            break
        told_apart = [(*known, heading) for known, heading in zip(told_apart, _carried(row), strict=True)]
        start = index
    return start


def _carried(row: Cells) -> Cells:
    """Each heading carried right, as merged cells are."""
    return list(accumulate(row, lambda before, cell: cell or before))


def title(table: TextTable) -> str:
    """The text above the headings."""
    cells = [cell for row in table.above[: _first_band(table)] for cell in row]
    return " ".join(filled([*table.about, *cells]))


def columns_of(table: TextTable) -> list[Column]:
    bands = [_carried(row) for row in table.above[_first_band(table) :] if any(row)]
    columns = []
    for place, (name, header) in enumerate(zip(table.columns, table.header, strict=True)):
        headings = (*(row[place] for row in bands), header)
        sex, subject = _without_sex(header, table.options)
        for heading in reversed(headings[:-1]):
            sex = sex or sex_of(heading, table.options) or sex_named_in(heading)
        year, side = next(filter(None, map(dated, (subject, *headings[:-1]))), (None, None))
        columns.append(Column(place, name, headings, sex, year, subject, side, table.units.get(name, "")))
    return columns


def some(labels: Sequence[object], most: int = 6) -> str:
    return ", ".join(repr(str(x)[:90]) for x in labels[:most]) + (", ..." if len(labels) > most else "")


def _without_sex(header: str, options: FileFormat) -> tuple[str | None, str]:
    if (sex := sex_of(header, None if header.isdecimal() else options)) and header:
        return sex, ""
    for pattern in (r"(?P<rest>.+?)[ _.,(/-]+(?P<sex>\w+)\)?", r"(?P<sex>[^\W_]+)[ _.,:/-]+(?P<rest>.+)"):
        found = re.fullmatch(pattern, header)
        if found and found["sex"].casefold() not in ("t", "k", "w", "all") and (sex := sex_of(found["sex"])):
            return sex, found["rest"]
    return None, header
