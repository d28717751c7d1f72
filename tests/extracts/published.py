"""Synthetic figures, written as their publishers write them."""

import io
import itertools
import json
import math

import xlsxwriter

SEXES, AGES, YEARS = ("men", "women"), range(60, 90), (2018, 2019, 2020)
GRID = list(itertools.product(SEXES, AGES, YEARS))


def q(age, level=1.0):
    """Gompertz, with mu = exp(-10.5 + 0.1 x)."""
    return round(1 - math.exp(-level * math.exp(-10.5 + 0.1 * age) * math.expm1(0.1) / 0.1), 6)


def population(sex, age, year):
    return 50_000 - 400 * age + 7 * (year - 2018) + 1000 * (sex == "women")


def deaths(sex, age, year):
    return round(population(sex, age, year) * q(age, 0.7 if sex == "women" else 1))


def text(rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)


def workbook(*sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        for rows in sheets:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return buffer.getvalue()


def quoted(items):
    return ",".join(f'"{item}"' for item in items)


def pcaxis(figure, title="Deaths by sex, age and year", units="persons"):
    lines = [
        'CHARSET="ANSI"',
        'LANGUAGE="sv"',
        f'TITLE="{title[:10]}"\n"{title[10:]}"',
        f'UNITS="{units}"',
        'NOTE="Semicolons; commas, and DATA= may stand in a text"',
        'STUB="kön","ålder"',
        'HEADING="tidpunkt"',
        'VALUES("kön")="män",\n"kvinnor"',
        f'VALUES("ålder")={quoted(f"{age} år" for age in AGES)}',
        f'VALUES("tidpunkt")={quoted(YEARS)}',
        f'TIMEVAL("tidpunkt")=TLIST(A1),{quoted(YEARS)}',
        'CODES("kön")="1","2"',
        f'CODES("ålder")={quoted(f"{number:02}" for number in range(len(AGES)))}',
        "DATA=\n" + text([[figure(sex, age, year) for year in YEARS] for sex in SEXES for age in AGES], " "),
    ]
    return ";\n".join(lines) + ";\n"


def jsonstat(figure, label="Deaths by age and sex"):
    """As Eurostat's service gives it: sparse values, and positions by code. A second country has no figures."""

    def dimension(name, labels):
        index = {code: position for position, code in reversed(list(enumerate(labels)))}
        return {"label": name, "category": {"index": index, "label": labels}}

    dimensions = {
        "unit": {"label": "Unit of measure", "category": {"label": {"NR": "Number"}}},
        "geo": dimension("Geopolitical entity", {"AA": "Utopia", "BB": "Erewhon"}),
        "sex": dimension("Sex", {"M": "Males", "F": "Females"}),
        "age": dimension("Age class", {f"Y{age}": f"{age} years" for age in AGES}),
        "time": dimension("Time", {str(year): str(year) for year in YEARS}),
    }
    return {
        "version": "2.0",
        "class": "dataset",
        "label": label,
        "id": list(dimensions),
        "size": [1, 2, len(SEXES), len(AGES), len(YEARS)],
        "dimension": dimensions,
        "value": {str(position): figure(*cell) for position, cell in enumerate(GRID)},
    }


def jsonstat_bundle(figure, label="Deaths"):
    dataset = jsonstat(figure, label)
    listing = {key: dataset.pop(key) for key in ("id", "size")}
    dataset["dimension"] |= listing
    dataset["value"] = [*dataset["value"].values(), *[None] * len(GRID)]
    return json.dumps({"dataset": dataset})


def sdmx_with_labels(figure, name="Deaths by age and sex"):
    header = (
        "STRUCTURE,STRUCTURE_ID,STRUCTURE_NAME,sex,Sex,age,Age class,geo,Geopolitical entity,TIME_PERIOD,Time"
    )
    rows = [[header, "OBS_VALUE,Observation value,OBS_FLAG"]]
    for (sex, age, year), (geo, land) in itertools.product(GRID, [("AA", "Utopia"), ("BB", "Erewhon")]):
        sex_labels = "M,Males" if sex == "men" else "F,Females"
        labels = [
            "dataflow",
            "ESTAT:X(1.0)",
            name,
            sex_labels,
            f"Y{age}",
            f"{age} years",
            geo,
            land,
            year,
            "",
        ]
        rows.append([*labels, figure(sex, age, year) + (geo == "BB"), "", "p" * (year == 2020)])
    return text(rows)


def sdmx_in_one_cell(figure, name="DEMO_MAGEC"):
    rows = [["DATAFLOW,sex: Sex,age: Age class,geo: Country,TIME_PERIOD: Time,OBS_VALUE"]]
    for sex, age, year in GRID:
        labels = ["M: Males" if sex == "men" else "F: Females", f"Y{age}: {age} years", "AA: Utopia", year]
        rows.append([f"ESTAT:{name}(1.0)", *labels, figure(sex, age, year)])
    return text(rows)


def wonder():
    rows = [["Notes", "Year", "Year Code", "Sex", "Sex Code", "Single-Year Ages", "Single-Year Ages Code"]]
    rows[0] += ["Deaths", "Population", "Crude Rate"]
    for year, sex in itertools.product(YEARS, SEXES):
        labels = [year, year, *(["Male", "M"] if sex == "men" else ["Female", "F"])]
        for age in AGES:
            counts = [deaths(sex, age, year), population(sex, age, year)]
            rows.append(["", *labels, f"{age} years", age, *counts, "Unreliable"])
        rows.append(["Total", *labels, "", "", 1, 2, 3])
    rows.append(["Total", *[""] * 6, 4, 5, 6])
    return text(rows, "\t") + '"---"\n"Dataset: Synthetic"\n"---"\nCaveats:\n"1."\n'


WHO_STARTS = [0, 1, 2, 3, 4, *range(5, 100, 5)]


def who(stem, rows):
    """Each row has its labels, ending in its age format, and its figures by the first age of their group."""
    labels = "Country,Admin1,SubDiv,Year" + (",Sex,Frmat" if stem == "Pop" else ",List,Cause,Sex,Frmat")
    lines = [[labels, *(f"{stem}{number}" for number in range(1, 27))]]
    for cells, figures in rows:
        lines.append([*cells, sum(figures.values()), *(figures.get(age, "") for age in WHO_STARTS), ""])
    return text(lines)


def table_service(name, content, *tables):
    """The CSV download. A table is its description, its axes, the labels of its columns, and its rows."""
    rows = [
        ["Table Name:", name],
        ["Table Identity:", 0],
        ["Content Type:", content],
        ["Comments:", '"a, b\nc"'],
    ]
    for number, (description, axes, columns, figures) in enumerate(tables, 1):
        rows += [[], ["Table # ", number], ["Table Description:", description], ["Scaling Factor:", 0]]
        rows.append(['"Row, Column (if applicable)->AxisName:"', *axes])
        rows.append(
            [
                '"Row, Column (if applicable)->MaxScaleValue:"',
                figures[-1][0],
                *[columns[-1]] * (len(axes) - 1),
            ]
        )
        rows += [[], ["Row\\Column", *columns], *figures]
    return text(rows)


def select_download():
    select = [[age, q(age, 0.6), q(age + 1, 0.8)] for age in range(50, 100)]
    return table_service(
        "Synthetic - Male",
        "Insured Lives Mortality",
        ("Select", ["Age", "Duration"], [1, 2], select),
        ("Ultimate", ["Age"], [1], [[age, q(age)] for age in range(50, 121)]),
    )


def improvement(age, year):
    return round(0.02 - 0.0001 * age - 0.001 * (year - 2011), 5)


def scale_sheet():
    """As the workbooks of the MP scales are headed."""
    years = range(2011, 2016)
    rows = [["Synthetic Scale, Male"], ["", *years[:-1], f"{years[-1]}+"]]
    return rows + [
        ["≤ 20" if age == 20 else age, *(improvement(age, y) for y in years)] for age in range(20, 121)
    ]


def pension_sheet():
    """As the workbooks of the RP tables are headed."""
    rows = [["Synthetic Rates"], [], ["", "", "Total Dataset; Males", "", "", "Total Dataset; Females", ""]]
    rows.append(["Age", "", "Employee", "Healthy Annuitant", "", "Employee", "Healthy Annuitant"])
    for age in range(18, 111):
        sexes = [
            ["", q(age, level / 2) if age <= 80 else "", q(age, level) if age >= 50 else ""]
            for level in (1, 0.7)
        ]
        rows.append([age, *sexes[0], *sexes[1]])
    return rows
