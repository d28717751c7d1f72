"""Synthetic tables and policies, and a slow, plain valuation that shares no code with the real one."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.experience import Experience
from graduant.actuarial.table import MortalityTable

OTHER = {"male": "female", "female": "male"}
SCHEDULES = {
    "select lapses": [0.15, 0.1, 0.02, 0.7, 0.05],
    "prices": [0.05, 0.041, 0.0, 0.03, 0.022, 0.025],
    "capped": [0.025, 0.025, 0.0, 0.025, 0.022],
}


class Plain:
    """One policy at a time, one date at a time. `change` turns (mu, age, years from now) into another hazard.

    `lapse` and `inflation` turn (rate, years from now) into another rate.
    """

    def __init__(self, tables, time, discount, change=None, lapse=None, inflation=None):
        self.lapse = lapse or (lambda rate, t: rate)
        self.inflation = inflation or (lambda rate, t: rate)
        self.tables, self.time, self.discount = tables, time, discount
        self.change = change or (lambda mu, age, t: mu)

    def alive(self, sex, age, duration, frequency):
        table = self.tables[sex, None]
        final = int(table.ages[-1])
        dates = [k / frequency for k in range(int((final - age + 1e-9) * frequency) + 1)]
        breaks = {*dates, 1.0}
        for clock in (age, self.time, duration if duration < 50 else 0):
            breaks |= {math.ceil(clock) - clock + k for k in range(130)}
        hazard, before, at = 0.0, 0.0, {0.0: 1.0}
        for t in sorted(b for b in breaks if 0 < b <= dates[-1]):
            if t - before > 1e-12:
                middle = (before + t) / 2
                x, year = int(age + middle), int(self.time + middle) - table.years[0]
                mu = table.mu[x - table.ages[0], year]
                if table.select_mu is not None and duration + middle < table.select_mu.shape[2]:
                    mu = table.select_mu[x - table.ages[0], year, int(duration + middle)]
                hazard += self.change(mu, x, middle) * (t - before)
            at[t], before = math.exp(-hazard), t
        return [at[t] for t in dates] + [0.0] * (130 * frequency - len(dates))

    def rate(self, p, name, year):
        rates = SCHEDULES[p[f"{name}_schedule"]] if p.get(f"{name}_schedule") else [p.get(name, 0.0)]
        return rates[min(year, len(rates) - 1)]

    def payments(self, p):
        """Each period's date on which it depends, date of payment, and amount."""
        f = p["frequency"]
        first = math.ceil(p["deferred"] * f - 1e-7)
        amount = p["amount"]
        for k in range(100 * f):
            if k and k % f == 0:
                amount *= 1 + self.rate(p, "revaluation" if k <= first else "escalation", k // f - 1)
            if k - first >= p["term"] * f - 1e-7:
                break
            if p["benefit"] == "cover":
                yield k, (k + 1) / f, amount * min(p["term"] * f - k, 1)
            elif k >= first:
                date = k + (p["timing"] == "arrears")
                yield date, date / f, amount / f

    def lives(self, p):
        member = self.alive(p["sex"], p["age"], p["duration"], p["frequency"])
        if not self.share(p):
            return member, [0.0] * len(member)
        age = p.get("spouse_age") or p["age"] + (-3 if p["sex"] == "male" else 3)
        return member, self.alive(OTHER[p["sex"]], age, math.inf, p["frequency"])

    def share(self, p):
        return p["spouse_share"] if p.get("spouse_amount") is None else p["spouse_amount"] / p["amount"]

    def in_force(self, p):
        """The chance of no lapse before each period."""
        f, chances = p["frequency"], [1.0]
        for k in range(100 * f):
            policy_year = int(min(p.get("policy_duration", p["duration"]), 200) + (k + 0.5) / f)
            chances.append(
                chances[-1] * (1 - self.lapse(self.rate(p, "lapse", policy_year), k / f)) ** (1 / f)
            )
        return chances

    def running(self, p):
        """Each period's premium and expenses."""
        f, expense = p["frequency"], p.get("expense", 0.0)
        length = p["term"] * f
        if p["benefit"] == "annuity" and length < math.inf:
            length = math.ceil(length - 1e-7)
        end = math.ceil(p["deferred"] * f - 1e-7) + length
        for k in range(math.ceil(min(end, 100 * f)) if expense or p.get("premium") else 0):
            if k and k % f == 0:
                expense *= 1 + self.inflation(p.get("expense_inflation", 0.0), k / f)
            part = min(end - k, 1) / f
            premium = p.get("premium", 0.0) * part
            yield k, premium, expense * part + premium * p.get("premium_expense", 0.0)

    def flows(self, p):
        """Every expected payment: its kind, the start of its period, its amount and its present value."""
        f, (member, spouse), in_force = p["frequency"], self.lives(p), self.in_force(p)
        vesting = math.ceil(p["deferred"] * f - 1e-7)
        expected = []
        for count, (k, t, amount) in enumerate(self.payments(p)):
            if p["benefit"] == "cover":
                expected.append(("claims", k, t, amount * in_force[k] * (member[k] - member[k + 1])))
            else:
                guaranteed = count < p.get("guarantee", 0) * f - 1e-7
                expected.append(
                    ("annuities", vesting + count, t, amount * member[vesting if guaranteed else k])
                )
                expected.append(
                    ("spouses", vesting + count, t, amount * self.share(p) * spouse[k] * (1 - member[k]))
                )
        for k, premium, expenses in self.running(p):
            expected.append(("premiums", k, k / f, -premium * member[k] * in_force[k]))
            expected.append(("expenses", k, k / f, expenses * member[k] * in_force[k]))
        return [(kind, k / f, paid, paid * self.discount(t)) for kind, k, t, paid in expected if paid]

    def value(self, p):
        return sum(worth for *_, worth in self.flows(p))

    def values(self, policies):
        return np.array([self.value(p) for p in policies.to_dicts()])


@pytest.fixture(scope="session")
def plain():
    return Plain


@pytest.fixture(scope="session")
def tables():
    """Ages 30-110, improving, with a ripple by year so that a slip of one cell would show."""
    ages, years = np.arange(30, 111), np.arange(2020, 2111)
    found = {}
    for sex, level in (("male", -10.3), ("female", -10.8)):
        mu = np.exp(
            level + 0.1 * np.minimum(ages, 102)[:, None] - 0.015 * (years - 2020) + 0.03 * np.sin(years)
        )
        mu[-1] = np.inf
        found[sex, None] = MortalityTable(ages, years, mu, sex)
    return found


@pytest.fixture(scope="session")
def select_tables(tables):
    return {key: replace(t, select_mu=t.mu[..., None] * np.array([0.6, 0.8])) for key, t in tables.items()}


@pytest.fixture(scope="session")
def mixed_policies():
    """Every kind of policy, crowded into a few years of age so that lives share model points."""

    def make(count, seed=0):
        rng = np.random.default_rng(seed)
        cover = rng.random(count) < 0.3
        age = rng.choice([45, 66, 83, 101], count) + rng.random(count)
        return pl.DataFrame(
            {
                "sex": rng.choice(["male", "female"], count),
                "age": age,
                "amount": rng.lognormal(8, 1, count) * np.where(cover, 10, 1),
                "benefit": np.where(cover, "cover", "annuity"),
                "frequency": rng.choice([1, 4, 12], count),
                "timing": np.where(age < 70, "advance", "arrears"),
                "deferred": np.where(cover, 0, np.maximum(65 - age, 0)),
                "term": np.where(rng.random(count) < 0.3, rng.uniform(0.5, 25, count), np.inf),
                "escalation": np.where(cover, 0, 0.025),
                "spouse_share": np.where(cover, 0, rng.choice([0, 0.5], count)),
                "duration": np.where(rng.random(count) < 0.2, rng.uniform(0, 2, count), 20.0),
            }
        )

    return make


@pytest.fixture(scope="session")
def schedules():
    return SCHEDULES


@pytest.fixture(scope="session")
def full_policies(mixed_policies):
    """The same with every further term, each on some policies and so in many combinations."""

    def make(count, seed=0):
        policies = mixed_policies(count, seed)
        rng = np.random.default_rng([seed, 1])
        cover = pl.col("benefit") == "cover"

        def some(where, values, otherwise=0.0):
            values = pl.lit(pl.Series(values)) if isinstance(values, np.ndarray) else pl.lit(values)
            return (
                pl.when(where & pl.lit(pl.Series(rng.random(count) < 0.6))).then(values).otherwise(otherwise)
            )

        married = pl.col("spouse_share") > 0
        policies = policies.with_columns(
            premium=some(cover, rng.uniform(0.3, 2.5, count))
            * pl.col("amount")
            * (0.1 * pl.col("age") - 9.5).exp(),
            premium_expense=some(cover, 0.08),
            expense=some(pl.lit(True), 60.0),
            expense_inflation=0.02,
            lapse_schedule=some(cover, "select lapses", None),
            policy_duration=rng.uniform(0, 5, count),
            escalation_schedule=some(~cover, "prices", None),
            revaluation_schedule=some(~cover, "capped", None),
            guarantee=some(~cover, rng.choice([2.3, 5.0, 12.0], count)),
            spouse_age=some(married, rng.uniform(-9, 6, count), None) + pl.col("age"),
            spouse_amount=some(married, rng.uniform(0.3, 1.2, count), None) * pl.col("amount"),
            revisable=some(~cover, True, False),
        )
        return policies.with_columns(
            lapse=some(cover & pl.col("lapse_schedule").is_null(), 0.06),
            escalation=pl.col("escalation") * pl.col("escalation_schedule").is_null(),
            revaluation=some(~cover & pl.col("revaluation_schedule").is_null(), 0.015),
        )

    return make


@pytest.fixture(scope="session")
def nation():
    """Synthetic Lee-Carter counts with a cohort ripple, ages 60-89, 1990-2019."""

    def make(sex="male", lives=20_000.0, seed=0):
        ages, years = np.arange(60, 90), np.arange(1990, 2020)
        rng = np.random.default_rng([seed, sex == "male"])
        shocks = 0.8 * np.random.default_rng(seed + 99).normal(size=30) + 0.6 * rng.normal(size=30)
        k = np.cumsum(-0.018 + 0.02 * shocks)
        level = -10.0 + 0.098 * ages - 0.45 * (sex == "female")
        mu = np.exp(
            level[:, None]
            + np.linspace(1.4, 0.6, 30)[:, None] * k
            + 0.03 * np.sin((years - ages[:, None]) / 4)
        )
        exposure = lives * np.exp(-0.05 * (ages - 60))[:, None] * np.ones(30)
        return Experience(ages, years, rng.poisson(exposure * mu).astype(float), exposure, sex=sex)

    return make
