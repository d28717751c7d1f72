"""The demo's study on a million lives, beside the same on its own 50,000 records, and where the time goes."""

import shutil
import tempfile
from pathlib import Path

import duckdb
from harness import apart, command, show

from graduant.extracts.synthetic import causes, examples, population, scheme

# Some records are flawed or share a life, so these leave just over a million lives.
RECORDS = {"small": 50_000, "large": 1_150_000}
STEPS = """
SELECT split_part(step, '.', 1), sum(seconds) AS seconds FROM steps GROUP BY ALL ORDER BY seconds DESC LIMIT 10
"""


def write_study(folder: Path, records: int) -> None:
    population.write(folder / "synthetic", examples.SEED)
    causes.write(folder / "synthetic", examples.SEED)
    scheme.write(folder / "synthetic", examples.SEED, records)
    shutil.copy((examples.CONFIG / "demo.yaml"), folder / "study.yaml")


def main(parent: Path) -> None:
    walls = {}
    for size, records in RECORDS.items():
        apart(write_study, parent / size, records)
        walls[size], cpu, peak = command(parent / size, "run", "study.yaml", "--out", "out")
        with duckdb.connect(parent / size / "home/warehouse.duckdb", read_only=True) as warehouse:
            lives = warehouse.sql("SELECT value FROM headlines WHERE label = 'Lives observed'").fetchall()[0][
                0
            ]
            print(f"{lives:,.0f} lives: {walls[size]:.0f} s, {cpu:.0f} s of CPU, {peak:.2f} GB")
            print("  " + ", ".join(f"{name} {took:.1f} s" for name, took in warehouse.sql(STEPS).fetchall()))
    detail = f"for {RECORDS['large'] / RECORDS['small']:.0f} times the records"
    show("The large study against the small one, wall time", walls["large"] / walls["small"], detail)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        main(Path(temporary))
