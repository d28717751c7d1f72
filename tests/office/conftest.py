"""A synthetic life office, and the plain day-by-day arithmetic that its studies are compared with."""

import math
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

OPENS, CLOSES = date(2016, 1, 1), date(2022, 1, 1)
SELECT_YEARS = 8


def anniversary(issued, years):
    try:
        return issued.replace(year=issued.year + years)
    except ValueError:
        return issued.replace(year=issued.year + years, day=28)


class Office:
    """Term policies whose deaths follow `q`, times 1.5 for plan B. Smokers buy plan B more often."""

    period = (OPENS, CLOSES - timedelta(1))
    select_years = SELECT_YEARS

    def __init__(self, count, seed):
        generator = np.random.default_rng(seed)
        self.policies = pl.DataFrame([self._policy(number, generator) for number in range(count)])

    @staticmethod
    def q(sex, smoker, issue_age, policy_year):
        level = -8.2 + 0.085 * (issue_age + policy_year - 1) + 0.3 * (sex == "male") + 0.6 * (smoker == "yes")
        return round(-math.expm1(-math.exp(level) * min(0.5 + policy_year / 18, 1)), 8)

    def _policy(self, number, generator):
        issued = date(2006, 1, 1) + timedelta(int(generator.integers(15 * 365)))
        # Leap days and new years are where calendars go wrong.
        issued = [date(2012, 2, 29), date(2017, 1, 1), date(2015, 12, 31), issued][min(number % 25, 3)]
        smoker = "yes" if generator.random() < 0.4 else "no"
        policy = {
            "id": f"P{number}",
            "sex": "male" if generator.random() < 0.5 else "female",
            "smoker": smoker,
            "plan": "B" if generator.random() < (0.7 if smoker == "yes" else 0.2) else "A",
            "entry_date": issued,
            "entry_age": int(generator.integers(35, 66)),
            "amount": float(generator.choice([50_000, 100_000, 500_000])),
        }
        for year in range(1, 18):
            opens, closes = anniversary(issued, year - 1), anniversary(issued, year)
            mu = -math.log1p(-self.q(policy["sex"], smoker, policy["entry_age"], year))
            lived = generator.exponential(1 / (mu * (1.5 if policy["plan"] == "B" else 1)))
            if lived < 1:
                left, status = opens + timedelta(int(lived * (closes - opens).days)), "Death"
            elif generator.random() < (0.1 if year == 1 else 0.04):
                left, status = closes, "Lapse"
            else:
                continue
            if left < CLOSES:
                return policy | {"status": status, "exit_date": left}
        return policy | {"status": "Active", "exit_date": None}

    def table(self, smoker, years_on=0):
        """Select rates by issue age, then ultimate ones. Each row is labelled `years_on` years too old."""
        rows = []
        for sex in ("male", "female"):
            for age in range(25, 100):
                rows += [
                    (sex, age + years_on, str(year), self.q(sex, smoker, age, year))
                    for year in range(1, SELECT_YEARS + 1)
                    if age < 80
                ]
                rows.append((sex, age + years_on, "ultimate", self.q(sex, smoker, age - 20, 21)))
        return pl.DataFrame(rows, ["sex", "age", "duration", "q"], orient="row")

    def pieces(self, event="Death", initial=False):
        """A row for each calendar year of each policy year, found one policy at a time."""
        rows = []
        for policy in self.policies.iter_rows(named=True):
            issued, left = policy["entry_date"], policy["exit_date"] or CLOSES
            stop = left.toordinal() + 0.5 * (policy["status"] == "Death")
            for year in range(1, 18):
                opens, closes = (anniversary(issued, year + step).toordinal() for step in (-1, 0))
                for calendar in range(OPENS.year, CLOSES.year):
                    since = max(opens, date(calendar, 1, 1).toordinal())
                    until = min(closes, date(calendar + 1, 1, 1).toordinal(), stop)
                    if until <= since:
                        continue
                    ends = until == stop and policy["status"] == event
                    annual = ((closes if ends else until) - since) / (closes - opens)
                    exposure = annual if initial else (until - since) / 365.242
                    q = self.q(policy["sex"], policy["smoker"], policy["entry_age"], year)
                    figures = {"deaths": int(ends), "exposure": exposure}
                    figures["expected"] = exposure * (q if initial else -math.log1p(-q))
                    rows.append(policy | {"year": calendar, "policy_year": year} | figures)
        return pl.DataFrame(rows, infer_schema_length=None)

    def grouped(self, initial=False):
        amount, keys = pl.col("amount"), ["year", "sex", "smoker", "plan", "entry_age", "policy_year"]
        cells = self.pieces(initial=initial).group_by(keys)
        return cells.agg(
            pl.sum("deaths", "exposure"),
            deaths_amount=(amount * pl.col("deaths")).sum(),
            exposure_amount=(amount * pl.col("exposure")).sum(),
            exposure_amount_squared=(amount**2 * pl.col("exposure")).sum(),
        ).sort(keys)

    def write(self, folder):
        self.policies.write_csv(folder / "policies.csv")
        self.table("no").write_csv(folder / "nonsmokers.csv")
        self.table("yes").write_csv(folder / "smokers.csv")
        return folder

    def study(self, grouped=None, **portfolio):
        """A study of the policies, or of `experience.csv` with the columns of `grouped`."""
        fields = (self.policies if grouped is None else grouped).columns
        source = {
            "columns": {name: name for name in fields if name not in ("smoker", "plan")},
            "factors": ["smoker", "plan"],
            "entry_age_basis": "nearest",
        }
        block = {
            "source": "office",
            "reference": {"by": "smoker", "tables": {"no": "nonsmokers", "yes": "smokers"}},
        }
        if grouped is None:
            source |= {
                "kind": "lives",
                "path": "policies.csv",
                "died": ["Death"],
                "extract_date": self.period[1],
            }
            block |= {"period": list(self.period), "age_basis": "policy_year"}
        else:
            source |= {"kind": "experience", "path": "experience.csv"}
        tables = {
            name: {"kind": "table", "path": f"{name}.csv", "select_age": "entry", "age_basis": "nearest"}
            for name in ("nonsmokers", "smokers")
        }
        sources = {"office": source} | tables
        return {"name": "office", "synthetic": True, "sources": sources, "portfolio": block | portfolio}


@pytest.fixture(scope="session")
def new_office():
    return Office


@pytest.fixture(scope="session")
def office():
    return Office(2_500, seed=1)


@pytest.fixture(scope="session")
def office_folder(office, tmp_path_factory):
    folder = office.write(tmp_path_factory.mktemp("office"))
    office.grouped().write_csv(folder / "experience.csv")
    return folder


@pytest.fixture(scope="session")
def run_office(run_study, office_folder, tmp_path_factory):
    """Direct runs with undrawn charts, in one home so that they share their first steps."""
    home = tmp_path_factory.mktemp("office-home")

    def run(study, *changes, folder=office_folder, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
            own = home if folder == office_folder else None
            return run_study(study, *changes, folder=folder, home=own, options=["--direct"], **options)

    return run


@pytest.fixture(scope="session")
def ratios():
    """A run's rows of actual_expected.csv for one factor and both sexes."""

    def rows(outcome, factor="all", basis="lives", **others):
        found = outcome.csv("actual_expected.csv")
        return found.filter(pl.col("sex").is_null(), factor=factor, basis=basis, **others)

    return rows
