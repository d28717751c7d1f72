"""Run lifelib's BasicTerm_ME for `term.py`, in an environment that has lifelib, modelx, pandas and openpyxl.

It writes the model's inputs and results into the folder that it is given, and prints the CPU seconds of one run.
"""

# pyright: reportMissingImports=false

import sys
import time
from pathlib import Path

import lifelib
import modelx


def main(folder: Path) -> None:
    source = Path(lifelib.__file__).parent / "libraries" / "basiclife" / "BasicTerm_ME"
    timings = []
    for _ in range(2):
        model = modelx.read_model(source, name=f"Run{len(timings)}").Projection
        start = time.process_time()
        results = model.result_pv()
        timings.append(time.process_time() - start)
        if len(timings) == 1:
            points = model.model_point_table.assign(monthly_premium=model.premium_pp())
            points.join(results).to_csv(folder / "points.csv")
            model.mort_table.to_csv(folder / "mortality.csv")
            model.disc_rate_ann.to_csv(folder / "spots.csv")
    print(lifelib.__version__, min(timings))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
