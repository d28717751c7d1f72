"""The true best estimate of a synthetic world's book, by plain arithmetic on its extract.

Nothing is imported from Graduant: the hazard is written out again here, from the description of the worlds.
"""

import csv
from collections import Counter
from datetime import date

import numpy as np

VALUED = date(2025, 1, 1)
INTEREST = 0.02


def true_best_estimate(extract, *, selection=False, by_amount=False):
    """Level pensions, monthly in advance, of all whom the extract shows alive at the end of 2024."""
    with extract.open(encoding="utf-8", newline="") as file:
        records = [row for row in csv.DictReader(file) if not row["died"]]
    pensions = Counter()
    for row in records:
        pensions[row["member"]] += float(row["pension"])
    members = list({row["member"]: row for row in records}.values())

    def years_since(column):
        return np.array([(VALUED - date.fromisoformat(row[column])).days / 365.242 for row in members])

    pension = np.array([pensions[row["member"]] for row in members])
    age = years_since("born")
    duration = years_since("commenced")
    level = 0.9 * np.exp(-11.6 + 0.4 * np.array([row["sex"] == "M" for row in members]))
    level *= np.array([1.25 if row["scheme"] == "late" else 1.0 for row in members])
    if by_amount:
        level *= np.where(pension < 4000, 1.28, np.where(pension < 12000, 1.0, 0.74))

    total = 0.0
    alive = np.ones(len(members))
    for month in range(12 * 70):
        total += (pension / 12) @ alive / (1 + INTEREST) ** (month / 12)
        ahead = (month + 0.5) / 12
        improvement = 0.02 - 0.0004 * (age + ahead - 75)
        hazard = level * np.exp(0.105 * (age + ahead) - improvement * (VALUED.year + ahead - 2015))
        if selection and ahead < 3:
            hazard *= np.minimum(0.4 + 0.2 * np.floor(duration + ahead), 1)
        alive *= np.exp(-hazard / 12)
    return total
