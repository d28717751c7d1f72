"""The report, the workbook, the page of `diff` and the pack's opening page, on a small synthetic scheme."""

import html
import json
import re
import zipfile
from dataclasses import replace

import fastexcel
import numpy as np
import polars as pl
import pytest
from defusedxml import ElementTree
from pytest import approx

from graduant.reports import results
from graduant.reports.layout.page import render
from graduant.warehouse.home import Home

HOSTILE = "=1+1</select>'\"<img src=x onerror=alert(1)>&"
LARGEST_PENSION = 987_654
# An empty chart of the usual size.
SVG = "%3Csvg xmlns=%22http://www.w3.org/2000/svg%22 width=%22800%22 height=%22355%22/%3E"
STUDY = """
name: signed
synthetic: true
currency: GBP
sources:
  scheme:
    kind: lives
    path: scheme.csv
    columns: {id: id, sex: sex, birth_date: born, entry_date: entered, death_date: died, amount: pension}
    factors: [kind, region]
    extract_date: 2024-12-31
  standard: {kind: table, path: standard.csv}
portfolio:
  source: scheme
  period: [2015-01-01, 2024-12-31]
  by: [region, kind]
  reference: {source: standard}
table:
  reference: standard
  projection: {rate: 0.015, base_year: 2020}
  experience: {weight: amounts, by: [kind]}
  selection: {factors: [0.8]}
  closure: {method: kannisto, final_age: 112}
  last_year: 2075
  sensitivities: {table.projection.rate: [0.01, 0.02]}
solvency: {interest: 0.03, valuation: {date: 2024-12-31}, standard_formula: {}}
"""


def standard_hazard(age):
    return np.exp(-10.8 + 0.1 * age)


@pytest.fixture(scope="module")
def members():
    """Everyone joins on one day. One member, who dies, has a region and a pension to himself."""
    rng, count = np.random.default_rng(3), 3000
    age = rng.uniform(60, 85, count)
    kind = rng.choice(["normal", HOSTILE], count, p=[0.7, 0.3])
    level = standard_hazard(age) * np.where(kind == HOSTILE, 1.5, 1)
    lived = np.log1p(0.1 * rng.exponential(size=count) / level) / 0.1
    region = rng.choice(["north", "south", "west"], count).astype(object)
    pension = rng.lognormal(8.5, 0.5, count).round()
    lived[0], region[0], pension[0] = 2.5, "island", LARGEST_PENSION
    start = np.datetime64("2015-01-01")
    columns = {
        "id": [f"MEMBER{number}" for number in range(count)],
        "sex": rng.choice(["male", "female"], count),
        "born": start - (age * 365.25).astype(int),
        "entered": np.full(count, start),
        "died": start + 1 + (lived * 365.25).astype(int),
    }
    rows = pl.DataFrame(columns | {"kind": kind, "region": region.tolist(), "pension": pension})
    return rows.with_columns(died=pl.when(pl.col("died").dt.year() <= 2024).then("died"))


@pytest.fixture(scope="module")
def run(members, run_study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("signed")
    members.write_csv(folder / "scheme.csv")
    ages = np.arange(55, 101)
    pl.DataFrame({"age": ages, "q": -np.expm1(-standard_hazard(ages + 0.5))}).write_csv(
        folder / "standard.csv"
    )

    def changed(*changes):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("graduant.reports.layout.charts._image", lambda axes: "data:image/svg+xml," + SVG)
            return run_study(STUDY, *changes, folder=folder, home=folder / "home", options=["--direct"])

    return changed


@pytest.fixture(scope="module")
def first(run, graduant):
    outcome = run()
    graduant("publish", "latest", "--reason", "First", "--by", "<b>preparer", "--home", outcome.home)
    return outcome


@pytest.fixture(scope="module")
def tab(first, browse):
    return browse(first.out / "report.html")


def cells(place):
    return place.locator("tbody tr").evaluate_all("rows => rows.map(r => [...r.cells].map(c => c.innerText))")


def part(page, title):
    """The table under a heading of the opening."""
    return cells(page.locator(f".opening h3:text-is('{title}') + .table"))


def test_the_opening_gives_the_answer_rounded(first, tab):
    reserve = next(line["value"] for line in first.record["headlines"] if line["key"] == "best_estimate")
    opening = tab.page.inner_text(".opening")
    assert (
        1e7 < reserve < 1e8
        and f"at 31 December 2024 is GBP {reserve / 1e6:.2f} million at 3% interest." in opening
    )
    assert f"{reserve:,.0f} GBP" in first.stdout
    assert all(sentence in opening for sentence in first.csv("basis.csv").drop_nulls("group")["sentence"])
    values = first.csv("values.csv").filter(
        pl.col("group").is_null(), age=65, select=False, measure="life_expectancy"
    )
    lived = [f"{value:.1f}" for value in values.filter(sex="male")["value"]]
    assert part(tab.page, "Life expectancy")[0][:3] == ["Males", *lived] and "1 January 2025" in opening
    changes = first.csv("sensitivities.csv").filter(measure="best_estimate")
    assert [(row[0], row[2]) for row in part(tab.page, "Sensitivities")] == [
        (name, f"{change:+.1%}") for name, change in changes["sensitivity", "relative_change"].rows()
    ]
    total = first.csv("actual_expected.csv").row(0, named=True)
    mark = f"All, by lives: {total['ratio']:.1%} ({total['lower']:.1%} to {total['upper']:.1%})"
    assert tab.page.locator(".opening svg title").first.text_content() == mark


def test_the_appendix_prints_on_request(tab):
    short = tab.pages()
    tab.page.check("#whole")
    assert short <= 12 < tab.pages()
    tab.page.uncheck("#whole")


def test_many_notes_and_long_names_keep_to_the_pages(first, browse, tmp_path):
    home = Home(first.home)
    record = home.run(first.record["id"])
    notes = [f"Note {number}. " + "Something here deserves a second look. " * 8 for number in range(60)]
    crowded = replace(record, study="A long name " * 12, attention=notes)
    (tmp_path / "report.html").write_bytes(render(crowded, home.results))
    tab = browse(tmp_path / "report.html")
    assert tab.page.locator(".attention li").count() == 60
    assert tab.pages(only=".opening") == 2 and tab.pages() <= 12


def test_ratios_by_two_factors_agree_with_the_records(members, tab):
    explorer = tab.page.locator("[data-kind=ratios]")
    for label, choice in {"Expected on": "standard", "By": "Region", "And by": "Kind"}.items():
        explorer.get_by_label(label, exact=True).select_option(label=choice)
    assert explorer.locator("th").all_inner_texts() == ["Region", HOSTILE, "normal", "All"]
    shown = {row[0]: row[1:] for row in cells(explorer)}
    explorer.get_by_label("Weight").select_option("amounts")
    by_amounts = {row[0]: row[1:] for row in cells(explorer)}

    region = next(iter(shown))
    own = members.filter(region=region, kind="normal")
    entry_age = (own["entered"] - own["born"]).dt.total_days().to_numpy() / 365.25
    years = (own["died"] - own["entered"]).dt.total_days().fill_null(3653).to_numpy() / 365.25
    expected = (standard_hazard(entry_age + years) - standard_hazard(entry_age)) / 0.1
    died, pension = own["died"].is_not_null().to_numpy(), own["pension"].to_numpy()
    ratio, deaths = shown[region][1].split("%\n")
    assert int(deaths) == died.sum() and float(ratio) == approx(100 * died.sum() / expected.sum(), abs=0.7)
    ratio = float(by_amounts[region][1].split("%")[0])
    assert ratio == approx(100 * (pension @ died) / (pension @ expected), abs=1.2)

    explorer.get_by_label("And by").select_option(label="nothing else")
    explorer.get_by_label("Expected on").select_option(label="the finished table")
    assert cells(explorer)[-1][3] == "100%"
    tab.assert_sound()


def test_the_explorers_figures_tell_no_ones_amount_or_dates(first):
    figures = json.loads(re.search(r"data-kind=\"ratios\" data-figures='(.*?)'", first.report)[1])
    assert str(LARGEST_PENSION) not in first.report.replace(",", "")
    for basis in figures["bases"]:
        sizes = [len(factor["levels"]) for factor in basis["factors"]]
        region = [factor["title"] for factor in basis["factors"]].index("Region")
        assert basis["factors"][region]["levels"][-1].startswith("island + ")
        assert any(1 in table for table in basis["tables"].values())
        for key, table in basis["tables"].items():
            shape = [*(sizes[int(place)] for place in key.split(",") if place), 1, 1][:2]
            withheld = np.reshape([cell == 1 for cell in table], shape)
            held = np.reshape([cell != 0 for cell in table], shape)
            for axis in (0, 1):
                # No cell is the one unknown of a row or a column, unless the totals alone already give it.
                told = (held.sum(1 - axis, keepdims=True) == 1) & ("," in key)
                assert not ((withheld.sum(axis) == 1) & (held & ~withheld & ~told).any(axis)).any(), key
            for deaths, expected, *_, ratio, _, _, step in (
                cell for cell in table if cell not in (0, 1) and len(cell) > 5
            ):
                assert deaths >= 5 and step / 1000 * expected > 1.99 and ratio % step == 0


@pytest.mark.parametrize(
    ("sex", "group", "age", "year", "duration"),
    [
        ("female", f"kind={HOSTILE}", 80, 2040, None),
        ("male", "kind=normal", 66, 2025, 0),
        ("male", "kind=normal", 107, 2075, None),
        ("male", "kind=normal", 112, 2030, None),
    ],
)
def test_a_rate_is_looked_up_as_trace_prints_it(first, tab, graduant, sex, group, age, year, duration):
    explorer = tab.page.locator("[data-kind=rates]")
    explorer.get_by_label("Lives").select_option(label=f"{sex}, {group}")
    explorer.get_by_label("Age").fill(str(age))
    explorer.get_by_label("Year").fill(str(year))
    explorer.get_by_label("Duration").select_option(label="ultimate" if duration is None else str(duration))
    explorer.locator("caption", has_text=f"{group}, age {age}, year {year}").wait_for()
    line = explorer.locator(".arithmetic").inner_text()

    cell = {"sex": sex, "group": group, "age": age, "year": year}
    cell |= {} if duration is None else {"duration": duration}
    options = [part for name, value in cell.items() for part in (f"--{name}", value)]
    traced = graduant("audit", "trace", "signed/v1", *options, "--home", first.home).stdout
    assert line in traced.splitlines()
    assert all(re.search(r" +".join(map(re.escape, filter(None, row))), traced) for row in cells(explorer))
    *factors, q = map(float, re.findall(r"(?<= )\d[\d.]*", line))
    assert q == approx(
        first.csv("table.csv" if duration is None else "table_select.csv").filter(**cell)["q"][0], 5e-6
    )
    assert q == 1 or np.prod(factors[:-1]) == approx(factors[-1], 3e-5)


def test_a_rate_that_the_table_lacks_is_not_made_up(tab):
    explorer = tab.page.locator("[data-kind=rates]")
    explorer.get_by_label("Age").fill("30")
    assert "Ages: 55 to 112." in explorer.get_by_text("There is no such rate").inner_text()


def sheet(outcome, name):
    book = fastexcel.read_excel(outcome.out / "results.xlsx")
    return book.load_sheet(name, header_row=results.HEADER_ROW).to_polars()


def test_the_workbook_holds_the_files_that_its_contents_list(first):
    contents = sheet(first, "Contents")
    assert set(contents["Sheet"]) == {"Summary", *(path.stem for path in first.out.glob("*.csv"))}
    present = contents.filter(pl.col("Rows").is_not_null())["Sheet"].to_list()
    assert fastexcel.read_excel(first.out / "results.xlsx").sheet_names == ["Contents", "Summary", *present]
    assert sheet(first, "capital")["amount"].to_list() == approx(first.csv("capital.csv")["amount"].to_list())
    assert HOSTILE in sheet(first, "basis")["kind"]
    rates = first.csv("table.csv").filter(year=2040)
    assert sheet(first, "table")["2040"].to_list() == rates["q"].to_list()
    with zipfile.ZipFile(first.out / "results.xlsx") as book:
        parts = [book.read(name) for name in book.namelist()]
    assert all(ElementTree.fromstring(each) is not None for each in parts)
    text = b"".join(parts).decode()
    assert first.record["id"] in text and "<f>" not in text
    assert "MEMBER" not in text and f">{LARGEST_PENSION}" not in text


def test_an_unchanged_run_takes_the_sheets_that_the_home_kept(first, run, monkeypatch):
    run()
    monkeypatch.setattr(results, "_without_run", None)
    again = run()
    assert sheet(again, "values").equals(sheet(first, "values"))
    with zipfile.ZipFile(again.out / "results.xlsx") as book:
        assert again.record["id"] in book.read("xl/sharedStrings.xml").decode()


@pytest.fixture(scope="module")
def later(first, run):
    return run("solvency.interest=0.04", "table.projection.rate=0.02", "table.sensitivities={}")


def bars(page):
    words = page.locator("svg[aria-label^='Best estimate'] text").all_text_contents()
    return dict(zip(words[::2], (float(word.replace(",", "")) for word in words[1::2]), strict=True))


def test_the_waterfall_is_that_of_diff_and_of_the_sensitivity(first, later, graduant, browse, tmp_path):
    graduant("diff", "signed/v1", later.record["id"], "--out", tmp_path, "--home", later.home)
    report, analysis = browse(later.out / "report.html"), browse(tmp_path / "change.html")
    shown = bars(report.page)
    assert list(shown) == ["signed/v1", "Projection", "Interest", "This run"]
    assert list(shown.values()) == list(bars(analysis.page).values())
    faster = first.csv("sensitivities.csv").filter(measure="best_estimate").row(-1, named=True)
    now = next(line["value"] for line in later.record["headlines"] if line["key"] == "best_estimate")
    millions = np.array([faster["central"], faster["change"], now - faster["value"], now]) / 1e6
    assert list(shown.values()) == approx(millions, abs=0.051)
    assert ["solvency.interest", "0.03", "0.04"] in cells(analysis.page)
    assert report.pages(only=".opening") == 2
    analysis.assert_sound()


def test_the_pack_opens_with_its_release_preparer_and_approver(first, graduant, browse, tmp_path):
    def opened(name):
        graduant("audit", "pack", "signed/v1", "--out", tmp_path / f"{name}.zip", "--home", first.home)
        with zipfile.ZipFile(tmp_path / f"{name}.zip") as pack:
            assert pack.namelist()[0] == "index.html" and b"  index.html\n" in pack.read("SHA256SUMS")
            pack.extractall(tmp_path / name)
        return tmp_path / name / "index.html"

    assert "Nobody has approved it" in opened("before").read_text(encoding="utf-8")
    reason = ["--reason", "Sound", "--effective", "2025-01-01"]
    graduant("approve", "signed/v1", "--by", "chief", *reason, "--home", first.home)
    cover = opened("after")
    tab = browse(cover)
    facts = {row[0]: row[1] for row in cells(tab.page)}
    assert tab.page.inner_text("h1") == "signed/v1" and facts["Prepared by"].startswith("<b>preparer, on ")
    assert re.fullmatch(r"chief, on \S+, with effect from 2025-01-01", facts["Approved by"])
    links = re.findall(r'<a href="(.*?)"', cover.read_text(encoding="utf-8"))
    assert len(links) > 8 and all((cover.parent / html.unescape(link)).exists() for link in links)
    tab.assert_sound()
