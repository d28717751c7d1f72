"""Records that a query joins from several files."""

import json

import pytest

YEAR = 365.242
FILES = {
    "people.csv": """member,sex,born,surname
        1,M,1940-03-03,Zyxa
        2,F,1945-04-04,Zyxb
        3,M,1950-05-05,Zyxc""",
    "benefits.csv": """Benefits in payment

        member;commenced;pension
        3;13.01.2020;1.000,50
        1;14.01.2020;200,00
        1;15.01.2020;300,00
        2;16.01.2020;400,00""",
    "movements.csv": """member,movement,effective
        1,ADR,25/12/2020
        1,DTH,02/02/2021
        2,ADR,30/06/2020""",
}
COLUMNS = {
    "id": "member",
    "sex": "sex",
    "birth_date": "born",
    "entry_date": "commenced",
    "death_date": "died",
}
BENEFITS = "people JOIN benefits USING (member)"
DEATHS = "LEFT JOIN movements ON movements.member = people.member AND movement = 'DTH'"
PLAIN = f"SELECT people.*, commenced, pension, effective AS died FROM {BENEFITS} {DEATHS}"


@pytest.fixture
def join(check_lives):
    def check(query, changed=None, **options):
        path = {"files": {name.removesuffix(".csv"): name for name in FILES}, "query": query}
        source = {
            "kind": "lives",
            "path": path,
            "columns": COLUMNS | {"amount": "pension"},
            "extract_date": "2021-12-31",
        }
        return check_lives(FILES | (changed or {}), source, quality={"quarantine_limit": 0.5}, **options)

    return check


def test_the_job_gives_its_expected_figures(run_study, shared):
    job = shared / "jobs/joined-tables"
    cells = run_study(job / "study.yaml", check=True).csv("exposure.csv")
    expected = json.loads((job / "expected.json").read_bytes())
    assert {name: cells[name].sum() for name in expected} == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    "query",
    [
        PLAIN,
        # As text, 25/12/2020 would come after 02/02/2021.
        f"""WITH latest AS (FROM movements QUALIFY effective = max(effective) OVER (PARTITION BY member))
            SELECT *, CASE WHEN movement = 'DTH' THEN effective END AS died
            FROM {BENEFITS} LEFT JOIN latest USING (member)""",
        """SELECT DISTINCT p.*, commenced, pension / 12 * 12 AS pension,
                   (SELECT effective FROM movements WHERE member = p.member AND movement = 'DTH') AS died
            FROM people p, benefits b LEFT JOIN movements m ON m.member = b.member WHERE p.member = b.member;""",
    ],
    ids=["a plain join", "the latest movement", "a subquery and DISTINCT"],
)
def test_a_join_gives_the_records_and_a_fault_leads_back_to_each_file(join, query):
    checked = join(query, {"people.csv": FILES["people.csv"].replace("1945-04-04", "1945-14-44")})
    cells = checked.csv("exposure.csv").sum()
    assert (cells["deaths"].item(), cells["deaths_amount"].item()) == (1, 500)
    assert cells["exposure_amount"].item() * YEAR == pytest.approx(719 * 1000.5 + 385.5 * 200 + 384.5 * 300)
    ((file, row, others),) = checked.csv("quarantine.csv")["file", "row", "joined_with"].rows()
    assert (file, row) == ("benefits.csv", 7) and others.startswith("people.csv row 3")
    assert "Zyx" not in checked.output + checked.report


@pytest.mark.parametrize(
    ("query", "changed", "words"),
    [
        (
            PLAIN.replace(" AND movement = 'DTH'", ""),
            None,
            "benefits.csv, row 5: the query's join multiplies rows. This one makes 2 records, as it matches rows 2 "
            "and 3 of movements.csv",
        ),
        (PLAIN, {"people.csv": FILES["people.csv"] + "\n3,M,1950-05-05,Zyxc"}, "rows 4 and 5 of people.csv"),
        (
            f"""SELECT people.*, min(commenced) AS commenced, sum(pension) AS pension, max(effective) AS died
                FROM {BENEFITS} LEFT JOIN movements USING (member) GROUP BY ALL""",
            None,
            "benefits.csv, row 5: the query's join multiplies rows before it sums them",
        ),
        (
            PLAIN,
            {"people.csv": FILES["people.csv"].replace(",M,", ",1,")},
            "people.csv, row 2: the column 'sex'",
        ),
        (
            PLAIN.replace("pension", "pensoin"),
            None,
            "sources.members.path.query: the query failed. Binder Error",
        ),
        (f"{PLAIN} WHERE surname::INTEGER > 0", None, "a value does not suit"),
        (
            f"{PLAIN} WHERE pension * 12 > 0",
            {"benefits.csv": FILES["benefits.csv"].replace("400,00", "unknown")},
            "benefits.csv, row 7 has an unreadable cell in 'pension'",
        ),
        (f"{PLAIN} WHERE commenced < current_date", None, "could not be repeated"),
        (f"{PLAIN} WHERE false", None, "gives no rows"),
        (f"DELETE FROM people; {PLAIN}", None, "must be one SELECT"),
    ],
)
def test_a_bad_join_is_refused(join, query, changed, words):
    refused = join(query, changed, expect=2)
    assert words in refused.stderr and "Zyx" not in refused.output


def test_a_query_reaches_no_other_file(join, tmp_path):
    (tmp_path / "unlisted.csv").write_text("member\n1\n")
    query = f"{PLAIN} WHERE people.member IN (FROM read_csv('{(tmp_path / 'unlisted.csv').as_posix()}'))"
    assert "may read only the tables people, benefits, movements" in join(query, expect=2).stderr


def test_rows_that_a_join_loses_or_cannot_trace_are_on_the_first_page(join):
    lost = join(PLAIN.replace("LEFT JOIN", "JOIN")).record["attention"]
    assert any("2 of the 4 rows of benefits.csv make no record" in note for note in lost)
    pivoted = join(f"""
        SELECT *, DTH AS died FROM {BENEFITS}
        LEFT JOIN (PIVOT movements ON movement IN ('DTH') USING max(effective) GROUP BY member) USING (member)""")
    assert pivoted.csv("exposure.csv")["deaths_amount"].sum() == 500
    assert any("cannot be followed" in note for note in pivoted.record["attention"])


def test_a_join_is_compared_with_its_last_extract_and_rerun_from_the_stored_copies(join, graduant, tmp_path):
    first = join(PLAIN, folder=tmp_path)
    revived = {"movements.csv": FILES["movements.csv"].replace("DTH", "ADR")}
    second = join(PLAIN, revived, folder=tmp_path, home=first.home, expect=None)
    assert second.csv("extract_changes.csv")["file", "row"].rows() == [("benefits.csv", 5)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
        again = graduant(
            "rerun", first.record["id"], "--home", first.home, "--out", tmp_path / "again", "--direct"
        )
    assert "identical" in again.stdout
