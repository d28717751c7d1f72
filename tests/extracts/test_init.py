import datetime as dt

import numpy as np
import polars as pl
import pytest
import xlsxwriter
import yaml

from graduant.actuarial.errors import InputError
from graduant.cli.init import draft_study
from graduant.config.loading import StudyFile
from graduant.extracts.drafting.recognition import recognise
from graduant.extracts.drafting.sources import draft_sources
from graduant.extracts.synthetic import population


def drafted(folder, *files):
    text = draft_study(list(files), folder)
    return text, yaml.safe_load(text)


def members(count=1500):
    random = np.random.default_rng(3)
    born, entry_age = random.integers(-14600, -7300, count), random.uniform(60, 65, count)
    death_age = np.log(np.exp(0.1 * entry_age) + 0.1 * np.exp(10) * random.exponential(size=count)) / 0.1
    died = born + death_age * 365.242 < 18262

    def days(numbers):
        return pl.Series(np.asarray(numbers, dtype=np.int32)).cast(pl.Date)

    return pl.DataFrame(
        {
            "Member No": np.arange(count),
            "Surname": [f"Zyx{number}" for number in range(count)],
            "Gender": random.choice(["M", "F"], count),
            "D.O.B.": days(born),
            "Start date": days(born + entry_age * 365.242),
            "Date of leaving": days(born + death_age * 365.242),
            "Status": np.where(died, "Deceased", "In payment"),
            "Annual pension": random.integers(1000, 9000, count),
            "Scheme: #part": random.choice(["A", "B"], count),
        }
    ).with_columns(pl.when(pl.Series(died)).then("Date of leaving"))


def test_a_draft_of_records_runs_and_quotes_no_one(run_study, tmp_path):
    (tmp_path / "in box").mkdir()
    rows, path = members(), tmp_path / "in box/members #1.csv"
    path.write_text("Extract of members\n\n" + rows.write_csv(separator=";", date_format="%d/%m/%Y"))
    text, study = drafted(tmp_path, path)
    (source,) = study["sources"].values()
    fields = ["id", "surname", "sex", "birth_date", "entry_date", "exit_date", "status", "amount"]
    assert source["columns"] == dict(zip(fields, rows.columns, strict=False))
    assert (source["path"], source["died"]) == ("in box/members #1.csv", ["Deceased"])
    assert "Zyx" not in text
    assert "DECIDE" not in text
    run = run_study(text, folder=tmp_path, check=True, options=["--direct"])
    assert run.csv("exposure.csv")["deaths"].sum() == rows["Date of leaving"].count()


@pytest.mark.parametrize(
    "header",
    [
        "POL_NO;SEX_CD;BIRTH_DT;ISSUE_DT;TERM_DT;TERM_RSN;ANN_AMT",
        "Vers.-Nr.;Geschlecht;Geb.-Datum;Rentenbeginn;Abgangsdatum;Abgangsgrund;Monatsrente",
        "N° adhérent;Sexe;Date de naissance;Date d'effet;Date de sortie;Motif;Montant annuel",
        "Nº Póliza;Sexo;Fecha de nacimiento;Fecha de alta;Fecha de baja;Motivo de baja;Importe",
        "Matricola;Sesso;Data di nascita;Data decorrenza;Data cessazione;Causale;Importo annuo",
        "Member;Sex (M/F);Date of birth (dd/mm/yyyy);Date Pension Commenced;Left;Status;Pension at 31/12/2020",
    ],
)
def test_administrators_own_headers_are_mapped(tmp_path, header):
    rows = "1;M;19380314;19980314;20040829;DTH;1200;20010101\n2;F;19400102;20000523;00000000;;900;\n"
    (tmp_path / "m.csv").write_text(f"As at 31/12/2020\n{header};Spouse death date\n{rows}", encoding="utf-8")
    source = drafted(tmp_path, tmp_path / "m.csv")[1]["sources"]["m"]
    fields = ["id", "sex", "birth_date", "entry_date", "exit_date", "status", "amount"]
    assert source["columns"] == dict(zip(fields, header.split(";"), strict=True))
    assert (source["died"], source["extract_date"]) == (["DTH"], "2020-12-31")
    assert source.get("amount_multiplier") == (12 if "Monat" in header else None)


@pytest.mark.parametrize(
    ("label", "first", "exposure"), [("Mid-{}", 2001, 1000), ("31.12.{}", 2000, 1050), ("{}", 2001, None)]
)
def test_a_workbook_of_counts_is_drafted_from_all_its_sheets(tmp_path, label, first, exposure):
    with xlsxwriter.Workbook(tmp_path / "b.xlsx") as book:
        for sex in ("males", "females"):
            deaths, counts = (book.add_worksheet(f"{what} {sex}") for what in ("Deaths", "Population"))
            deaths.write_row(0, 0, ["Age", 2001, 2002, 2003])
            counts.write_row(0, 0, ["Age", *(label.format(first + n) for n in range(4))])
            for age in range(3):
                deaths.write_row(age + 1, 0, [age, 5, 6, 7])
                counts.write_row(age + 1, 0, [age, 1000, 1100, 1200, 1300])
    (source,) = draft_sources(recognise(tmp_path / "b.xlsx", "b.xlsx")).values()
    assert source.facts["cells"].height == 18
    assert any("DECIDE" in comment for comment in source.comments) != bool(exposure)
    if exposure:
        assert source.facts["cells"].filter(year=2001)["exposure"].to_list() == [exposure] * 6


def test_unnamed_dates_are_told_apart_by_their_order(tmp_path):
    rows = members(50).select(c="Date of leaving", g="Gender", a="D.O.B.", b="Start date", status="Status")
    rows.write_csv(tmp_path / "m.csv")
    text, study = drafted(tmp_path, tmp_path / "m.csv")
    expected = {"birth_date": "a", "entry_date": "b", "exit_date": "c", "sex": "g", "status": "status"}
    assert study["sources"]["m"]["columns"] == expected
    assert text.count("CHECK: chosen by its contents") == 4


def test_what_the_file_does_not_settle_is_marked_and_stops_the_run(run_study, tmp_path):
    rows = members(20).with_columns(
        pl.lit(dt.date(1940, 2, 3)).alias("D.O.B."),
        pl.col("Start date", "Date of leaving").dt.strftime("%Y-%m-%d"),
        Gender=pl.col("Member No") % 2 + 1,
        Status=pl.col("Member No") % 2,
    )
    rows.write_csv(tmp_path / "m.csv", date_format="%d/%m/%Y")
    text, _ = drafted(tmp_path, tmp_path / "m.csv")
    prose = " ".join(text.replace("#", " ").split())
    assert prose.count("DECIDE: ") == 4  # the first is the advice at the top
    for question in (
        "format.date_order",
        "sex_codes",
        "which of the codes in Status mean death? They are 0, 1",
    ):
        assert question in prose
    assert "died" in run_study(text, folder=tmp_path, expect=2).output


def test_a_column_that_fits_either_order_is_drafted_like_the_others(tmp_path):
    rows = members(20).with_columns(pl.col("Start date").dt.month_start())
    rows.write_csv(tmp_path / "m.csv", date_format="%m/%d/%Y")
    text, study = drafted(tmp_path, tmp_path / "m.csv")
    assert study["sources"]["m"]["format"] == {"date_order": "mdy"}
    assert "DECIDE" not in text


def test_day_numbers_are_drafted_with_the_question_of_their_origin(tmp_path):
    rows = members(20).rename({"Start date": "RET_DT"})
    rows.with_columns(pl.col(pl.Date).cast(pl.Int32) + 3653).write_csv(tmp_path / "m.csv")
    text, study = drafted(tmp_path, tmp_path / "m.csv")
    assert study["sources"]["m"]["columns"]["entry_date"] == "RET_DT"
    assert "format.date_origin" in text and "extract_date" not in study["sources"]["m"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "policy,from,to,age 1,,well,40 1,well,ill,41 1,ill,dead,42 1,dead,well,43",
            {"columns": {"id": "policy", "from": "from", "to": "to", "age": "age"}},
        ),
        (
            "PolicyNo;DOB;Date;Status 1;14.3.1970;15.1.2019;Ill 1;14.3.1970;15.1.2010;Well "
            "1;14.3.1970;20.2.2019;Dead 2;14.3.1971;30.6.2019;Well",
            {
                "columns": {"id": "PolicyNo", "birth_date": "DOB", "to": "Status", "date": "Date"},
                "extract_date": "2019-06-30",
            },
        ),
        ("id,from,to,tstart,tstop 1,well,ill,0,2000 1,ill,dead,2000,2100", {"unit": "days"}),
    ],
)
def test_histories_are_drafted_with_their_states_and_moves(tmp_path, text, expected):
    (tmp_path / "h.csv").write_text(text.replace(" ", "\n") + "\n")
    (tmp_path / "study.yaml").write_text(drafted(tmp_path, tmp_path / "h.csv")[0])
    block = StudyFile.read(tmp_path / "study.yaml").validate().states
    assert block.states == ["well", "ill", "dead"]
    assert list(block.moves.values()) == [("well", "ill"), ("ill", "dead")]
    assert block.clock == ("time" if "unit" in expected else "age")
    source = yaml.safe_load((tmp_path / "study.yaml").read_text())["sources"]["h"]
    assert {key: source[key] for key in expected} == expected


def test_spells_that_end_on_a_stand_in_date_are_drafted_as_running(tmp_path):
    (tmp_path / "h.csv").write_text(
        "id,start,end,from,to\n1,2010-01-15,2012-05-23,well,ill\n1,2012-05-23,9999-12-31,ill,\n"
        "2,2013-02-01,9999-12-31,well,\n"
    )
    assert drafted(tmp_path, tmp_path / "h.csv")[1]["sources"]["h"]["extract_date"] == "2013-02-01"


def test_benefits_that_share_an_id_are_not_histories(tmp_path):
    rows = members(20).rename({"Start date": "Commenced", "Date of leaving": "End date"})
    rows.with_columns(pl.col("Member No") // 2).write_csv(tmp_path / "m.csv")
    assert recognise(tmp_path / "m.csv", "m.csv")[0].kind == "lives"


def test_a_file_without_a_header_is_not_quoted(tmp_path):
    members(20).write_csv(tmp_path / "m.csv", include_header=False)
    text = draft_study([tmp_path / "m.csv"], tmp_path)
    assert "no row of column names" in text
    assert "Zyx" not in text


def test_a_draft_of_counts_runs_to_a_table(run_study, tmp_path):
    deaths, exposures = population.write(tmp_path / "data", 1)
    (tmp_path / "studies").mkdir()
    text, study = drafted(tmp_path / "studies", exposures, deaths)
    assert study["sources"]["synthetic_nation"]["deaths"] == "../data/Deaths_1x1.txt"
    run = run_study(
        text,
        "population.comparison.backtest=false",
        "population.sexes=[male]",
        folder=tmp_path / "studies",
        options=["--direct"],
    )
    fitted = run.csv("table.csv").filter(age=70, year=2024)["mu"].item()
    assert fitted == pytest.approx(population.truth("male", 1).mu[70, -1], rel=0.03)


@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["offices/swe*"], {"population_date": "mid_year", "open_age": 100}),
        (["lives/flchain.csv"], {"time_unit": "days", "died": ["1"]}),
        (["lives/frefictivetable.csv"], {"died": ["deceased"], "extract_date": "2007-12-31"}),
        (["offices/*.xlsx"], {"kind": "table", "format": {"sheet": "2018-2020"}}),
        (["tables/t238*"], {"kind": "table"}),
        (["hmd/CZE/*", "causes/czechia/2003*"], {"kind": "causes", "columns": {"cause": "MKN (1993)"}}),
    ],
)
def test_real_files_give_a_whole_study(shared, tmp_path, patterns, expected):
    files = [path for pattern in patterns for path in sorted((shared / "data").glob(pattern))]
    text, study = drafted(tmp_path, *files)
    (tmp_path / "study.yaml").write_text(text, encoding="utf-8")
    StudyFile.read(tmp_path / "study.yaml").validate()
    source = list(study["sources"].values())[-1]
    assert "DECIDE" not in text
    assert {key: source[key] for key in expected} == expected
    if source["kind"] == "causes":
        assert [(file["year"], file["sex"]) for file in source["files"]] == [(2003, "male"), (2003, "female")]


def test_a_column_named_censored_is_never_guessed(shared, tmp_path):
    text, study = drafted(tmp_path, shared / "data/lives/channing.csv")
    assert "DECIDE: which of the codes in cens mean death" in text
    assert study["sources"]["channing"]["age_unit"] == "months"


def test_data_in_place_of_a_study_is_explained(tmp_path):
    members(20).write_csv(tmp_path / "m.csv")
    with pytest.raises(InputError, match="is data, where a study is needed"):
        StudyFile.read(tmp_path / "m.csv")


def test_counts_in_age_groups_without_sexes_are_drafted_with_a_model(tmp_path):
    rows = [
        f"T,{year},{age}-{age + 4},{age * 9},{200_000 - age * 999}"
        for year in range(2000, 2015)
        for age in range(50, 90, 5)
    ]
    (tmp_path / "counts.csv").write_text(
        "\n".join(["sex,year,age,deaths,exposure", *rows, ""]), encoding="utf-8"
    )
    block = drafted(tmp_path, tmp_path / "counts.csv")[1]["population"]
    assert (block["sexes"], block["ages"], list(block["models"])) == (["total"], [50, 89], ["lee_carter"])
