import polars as pl
import pytest

DATED = ("id", "sex", "birth_date", "entry_date", "exit_date", "status")


@pytest.fixture(scope="session")
def lives_source():
    """A source whose file has the fields' own names as headers."""

    def source(*more, path="lives.csv", fields=DATED, **settings):
        columns = {field: field for field in (*fields, *more)}
        return {"kind": "lives", "path": path, "columns": columns, "died": ["dead"]} | settings

    return source


@pytest.fixture(scope="session")
def check_lives(run_study, tmp_path_factory):
    """Write files, given as text or frames, and take a study of them as far as the exposures.

    These runs are direct, and leave their charts undrawn; the real extracts go the whole way.
    """

    def check(files, sources, portfolio=None, *, quality=None, folder=None, **options):
        folder = folder or tmp_path_factory.mktemp("lives")
        for name, content in files.items():
            if isinstance(content, pl.DataFrame):
                content.write_csv(folder / name)
            else:
                lines = [line.strip() for line in content.strip().splitlines()]
                (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        sources = {"members": sources} if "kind" in sources else sources
        study = {
            "name": "lives",
            "sources": sources,
            "portfolio": {"source": list(sources)} | (portfolio or {}),
            "quality": quality or {},
        }
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("graduant.reports.layout.charts._image", lambda axes: "")
            return run_study(study, folder=folder, check=True, options=["--direct"], **options)

    return check


@pytest.fixture(scope="session")
def stored():
    """A frame that a run's step left in the home."""

    def frame(outcome, step, output):
        (digest,) = {
            used["outputs"][output] for used in outcome.record["steps"] if used["step"].endswith(step)
        }
        return pl.read_parquet(next(outcome.home.rglob(digest)))

    return frame
