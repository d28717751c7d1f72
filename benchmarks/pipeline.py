"""Whole commands beside a trivial Prefect flow, by the clock: an unchanged run, and the demo."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import real_data, seconds, show

from graduant.flows.engine import server

TRIVIAL = """
from prefect import flow, task
@task
def one():
    return 1
@flow
def trivial():
    return one()
trivial()
"""


def timed(*arguments, repeats, **variables):
    """Each repeat starts in an empty folder, so that Prefect and the demo begin from nothing."""

    def work():
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            environment = os.environ | {"PREFECT_HOME": folder, "GRADUANT_HOME": "home"} | variables
            subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
            )

    return seconds(work, repeats, wall=True)


def main():
    server.quieten()
    os.environ.pop("PREFECT_API_URL", None)
    print(f"graduant --help: {timed('-m', 'graduant', '--help', repeats=5):.2f} s")
    trivial = timed("-c", TRIVIAL, repeats=2, PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS="120")
    demo = timed("-m", "graduant", "demo", repeats=2)
    show(
        "demo / trivial flow, each on a temporary server",
        demo / trivial,
        f"{demo:.1f} s / {trivial:.1f} s",
        at_most=3,
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        running = {"PREFECT_API_URL": server.persistent(Path(home), "127.0.0.1", 0).api_url}
        subprocess.run(
            [sys.executable, "-m", "graduant", "demo", "--home", "."],
            cwd=home,
            check=True,
            capture_output=True,
        )
        for study in (
            real_data().parent / "studies/uk-population.yaml",
            Path(home) / "graduant-demo/study.yaml",
        ):
            run = ("-m", "graduant", "run", str(study.resolve()), "--home", home, "--out", "out")
            timed(*run, repeats=1, **running)
            trivial, unchanged = timed("-c", TRIVIAL, repeats=5, **running), timed(*run, repeats=5, **running)
            what = f"unchanged run of {study.parent.name}/{study.name} / trivial flow, on a running server"
            show(what, unchanged / trivial, f"{unchanged:.2f} s / {trivial:.2f} s", at_most=2)


if __name__ == "__main__":
    main()
