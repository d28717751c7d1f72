"""The demo and the examples of the manual's guides: synthetic data, with the study that reads it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from ...actuarial.errors import InputError
from ...config.schema import suggest
from . import causes, office, pensioners, population, scheme

CONFIG = Path(__file__).parents[2] / "config"
SEED = 1
GUIDES: dict[str, Callable[[Path, int], object]] = {
    "pension-scheme": pensioners.write,
    "life-office": office.write,
    "national-table": population.write,
    "regulator": pensioners.write_submission,
}


def require_known(name: str | None) -> None:
    if name is not None and name not in GUIDES:
        raise InputError(f"There is no example {name!r}. {suggest(name, GUIDES)}")


def write(name: str | None, folder: Path) -> Path:
    """The path of the study: a guide's, or without a name the demo's. One that exists is left as it stands."""
    require_known(name)
    study = folder / "study.yaml"
    if study.exists():
        return study
    if name is None:
        for generator in (population, scheme, causes):
            generator.write(folder / "synthetic", SEED)
    else:
        GUIDES[name](folder / "synthetic", SEED)
    study.write_bytes((CONFIG / (f"guides/{name}.yaml" if name else "demo.yaml")).read_bytes())
    return study
