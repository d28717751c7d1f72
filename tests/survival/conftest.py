import numpy as np
import polars as pl
import pytest

from graduant.actuarial.lives import Lives


@pytest.fixture(scope="session")
def simulate():
    """Synthetic lives under hazard(age, male, time, duration), drawn by thinning, which needs no integral."""

    def lives(hazard, count, seed, ages=(60, 95), years=8.0, young=0.0):
        rng = np.random.default_rng(seed)
        entry = np.where(rng.random(count) < young, rng.exponential(1.5, count), rng.uniform(*ages, count))
        male, time, duration = (
            rng.random(count) < 0.5,
            rng.uniform(2008, 2012, count),
            rng.exponential(2, count),
        )
        length = rng.uniform(0.3, 1, count) * years

        def at(rows, elapsed):
            return hazard(entry[rows] + elapsed, male[rows], time[rows] + elapsed, duration[rows] + elapsed)

        active, elapsed, died = np.arange(count), np.zeros(count), np.zeros(count, bool)
        bound = 2.5 * np.max([at(active, share * length) for share in (0, 0.5, 1)], axis=0)
        while len(active):
            elapsed[active] += rng.exponential(1 / bound[active])
            active = active[elapsed[active] < length[active]]
            chance = at(active, elapsed[active]) / bound[active]
            assert (chance <= 1).all()
            died[active] = rng.random(len(active)) < chance
            active = active[~died[active]]
        columns = {
            "entry_age": entry,
            "exit_age": entry + np.minimum(elapsed, length),
            "died": died,
            "sex": np.where(male, "male", "female"),
            "entry_time": time,
            "entry_duration": duration,
            "amount": rng.lognormal(8, 1, count),
            "region": rng.choice(["east", "north", "west"], count),
        }
        return Lives.from_frame(pl.DataFrame(columns))

    return lives


@pytest.fixture(scope="session")
def gompertz():
    return lambda age, male, *_: np.exp(-11 + 0.1 * age + 0.4 * male)


@pytest.fixture(scope="session")
def pensioners(simulate, gompertz):
    return simulate(gompertz, 6_000, seed=1)
