"""Synthetic tables and policies, and a slow, plain valuation that shares no code with the real one."""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graduant.actuarial.experience import Experience
from graduant.actuarial.table import MortalityTable

OTHER = {"male": "female", "female": "male"}


class Plain:
    """One policy at a time, one date at a time. `change` turns (mu, age, years from now) into another hazard."""

    def __init__(self, tables, time, discount, change=None):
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

    def payments(self, p):
        """Each period's date of payment, amount, and the date on which it depends."""
        f = p["frequency"]
        first = math.ceil(p["deferred"] * f - 1e-7)
        for k in range(first, 100 * f):
            if k - first >= p["term"] * f - 1e-7:
                break
            growth = (1 + p["escalation"]) ** (k // f - first // f)
            if p["benefit"] == "cover":
                yield k, (k + 1) / f, p["amount"] * growth * min(p["term"] * f - k, 1)
            else:
                date = k + (p["timing"] == "arrears")
                yield date, date / f, p["amount"] * growth / f

    def lives(self, p):
        member = self.alive(p["sex"], p["age"], p["duration"], p["frequency"])
        if not p["spouse_share"]:
            return member, [0.0] * len(member)
        age = p["age"] + (-3 if p["sex"] == "male" else 3)
        return member, self.alive(OTHER[p["sex"]], age, math.inf, p["frequency"])

    def value(self, p):
        member, spouse = self.lives(p)
        total = 0.0
        for k, t, amount in self.payments(p):
            if p["benefit"] == "cover":
                chance = member[k] - member[k + 1]
            else:
                chance = member[k] + p["spouse_share"] * spouse[k] * (1 - member[k])
            total += amount * chance * self.discount(t) if chance else 0.0
        return total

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
