import contextlib
import io
import json
import os
import re
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl
import pytest
import yaml

from graduant.cli.main import main
from graduant.flows.engine.process import prepare
from graduant.flows.engine.server import quieten

prepare()
quieten()
os.environ["GRADUANT_DEBUG"] = "1"
os.environ["MPLBACKEND"] = "agg"
for variable in ("PREFECT_API_URL", "GRADUANT_HOME", "GRADUANT_USER"):
    os.environ.pop(variable, None)


def pytest_addoption(parser):
    parser.addoption("--direct", action="store_true", help="run studies without Prefect, which is quicker")


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that no worker ends the run alone with one."""
    items.sort(key=lambda item: {"product": 0, "production": 1, "solvency": 2}.get(item.path.parent.name, 3))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("GRADUANT_TEST_ALL"):
        report.outcome, report.longrepr = "failed", f"GRADUANT_TEST_ALL allows no skips: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("GRADUANT_TEST_DATA", Path(__file__).parents[2] / "shared")).resolve()
    if not (folder / "data").is_dir():
        pytest.skip("real data not found; set GRADUANT_TEST_DATA to the folder that holds data/")
    return folder


@pytest.fixture(scope="session")
def skip_stages():
    """Leave out the work of some blocks, but for what the other blocks ask of them."""
    # Imported after `prepare`, which must come before the numerical libraries.
    from graduant.flows import study

    def skip(patch, *blocks):
        stages = [
            replace(each, work=lambda run: None) if each.block in blocks else each for each in study.STAGES
        ]
        patch.setattr(study, "STAGES", stages)

    return skip


@dataclass
class Outcome:
    status: int
    stdout: str
    stderr: str
    home: Path | None = None
    out: Path | None = None

    @property
    def output(self):
        return self.stdout + self.stderr

    @property
    def json(self):
        return json.loads(self.stdout)

    @property
    def record(self):
        return json.loads((self.out / "run.json").read_bytes())

    @property
    def report(self):
        return (self.out / "report.html").read_text(encoding="utf-8")

    def csv(self, name):
        return pl.read_csv(self.out / name, infer_schema_length=None)


@pytest.fixture(scope="session")
def graduant():
    """The command line, in this process, so that the suite shares one temporary Prefect server."""

    def command(*arguments, expect=0):
        stdout, stderr = io.StringIO(), io.StringIO()
        with (
            contextlib.redirect_stdout(stdout),
            contextlib.redirect_stderr(stderr),
            pytest.raises(SystemExit) as end,
        ):
            main([str(argument) for argument in arguments])
        outcome = Outcome(end.value.code or 0, stdout.getvalue(), stderr.getvalue())
        assert expect is None or outcome.status == expect, outcome.output
        assert "Traceback" not in outcome.output
        return outcome

    return command


@pytest.fixture(scope="session")
def run_study(graduant, tmp_path_factory, pytestconfig):
    """Run a study file, or YAML text or a dict whose paths are relative to `folder`, with `--set` changes."""
    # Imported after `prepare`, which must come before the numerical libraries.
    from graduant.reports.disclosure import RULES

    def run(study, *changes, folder=None, home=None, check=False, expect=0, options=()):
        place = tmp_path_factory.mktemp("run")
        if not isinstance(study, Path):
            text = study if isinstance(study, str) else yaml.safe_dump(study, sort_keys=False)
            study = Path(folder or place) / "study.yaml"
            study.write_text(text, encoding="utf-8")
        home, out = home or place / "home", place / "out"
        options = [*options, *(part for change in changes for part in ("--set", change))]
        options += ["--direct"] if pytestconfig.getoption("--direct") else []
        outcome = graduant(
            "check" if check else "run", study, "--home", home, "--out", out, *options, expect=expect
        )
        outcome.home, outcome.out = home, out
        unclassified = [path.name for path in out.glob("*.csv") if path.name not in RULES]
        assert not unclassified, "say in reports/disclosure.py what a release may hold of these"
        return outcome

    return run


class Tab:
    """A file in the browser, with the requests and console messages that it caused."""

    def __init__(self, page, path):
        self.page = page
        self.events = []
        page.set_default_timeout(120_000)
        own = ("data:", path.as_uri())
        page.on("request", lambda request: request.url.startswith(own) or self.events.append(request.url))
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, self.events.append)
        page.goto(path.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")

    def assert_sound(self):
        page = self.page
        for media, width in [("print", 680), ("screen", 400), ("screen", 1300)]:
            page.emulate_media(media=media)
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width, (media, width)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate(
            "[...document.links].every(link => !link.hash || document.getElementById(link.hash.slice(1)))"
        )
        assert self.events == []

    def pages(self, only="*"):
        """How many it prints, on the width of A4 and the height of Letter. `only` chooses among the parts of `main`."""
        style = self.page.add_style_tag(content=f"main > :not({only}) {{ display: none !important }}")
        self.page.emulate_media(media="print")
        printed = self.page.pdf(width="210mm", height="11in")
        self.page.emulate_media(media="screen")
        style.evaluate("style => style.remove()")
        return len(re.findall(rb"/Type\s*/Page\b", printed))


@pytest.fixture(scope="module")
def browse():
    """Opens a file in Chromium, as a `Tab`."""
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if chromium is None:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-gpu", "--disable-quic"]
        )
        yield lambda path: Tab(browser.new_page(), path)
        browser.close()
