"""MkDocs hooks. The pages are written to be read in a clone; these make them a site that stands alone."""

from __future__ import annotations

import posixpath
import re
import shutil
import tempfile
from importlib import import_module
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
# The members of public classes that are public too.
MEMBERS = (
    "from_frame to_frame select_frame frame table plot q hazard integrated_hazard life_expectancy annuity assurance "
    "subset rates coefficients residuals deviance aic bic dispersion time_series simulate best_estimate cash_flows "
    "values capital occupancy policy_values at_risk"
)
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)([^)#\s]+)")
_NAMES = re.compile(r"<!-- names: (\S+) -->")
_SOURCES = tempfile.TemporaryDirectory(prefix="graduant-site-")


@event_priority(100)
def on_config(config: MkDocsConfig) -> None:
    """mkdocstrings looks for a folder named after the package, and a clone may have any name."""
    package = Path(_SOURCES.name) / "graduant"
    for name in ("actuarial", "api"):
        shutil.copytree(ROOT / name, package / name, dirs_exist_ok=True)
    shutil.copy(ROOT / "__init__.py", package)
    config.plugins["mkdocstrings"].config["handlers"]["python"]["paths"] = [_SOURCES.name]


def _in_clone(page: str) -> str:
    return "README.md" if page == "index.md" else f"docs/{page}"


def _on_site(path: str) -> str:
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/") and path.endswith((".md", ".png")):
        return path.removeprefix("docs/")
    return f"files/{path}.md"


def _target(page: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(_in_clone(page)), link))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The README is the first page, and any other file of the clone that a page links to is shown as text."""
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text(encoding="utf-8")))
    pages = files.documentation_pages()
    linked = {_target(page.src_uri, link) for page in pages for link in _LINK.findall(page.content_string)}
    for path in sorted(linked):
        if _on_site(path).startswith("files/") and (ROOT / path).is_file():
            text = (ROOT / path).read_text(encoding="utf-8")
            content = f"# {path}\n\n````{Path(path).suffix[1:]}\n{text}````\n"
            files.append(
                File.generated(config, _on_site(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV)
            )
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    name = page.file.src_uri
    if name.startswith("files/"):
        return markdown

    def moved(link: re.Match[str]) -> str:
        return posixpath.relpath(_on_site(_target(name, link[0])), posixpath.dirname(name) or ".")

    return _NAMES.sub(_reference, _LINK.sub(moved, markdown))


def _reference(marker: re.Match[str]) -> str:
    module = import_module(marker[1])
    entries = []
    for name in sorted(module.__all__, key=str.lower):
        found = getattr(module, name)
        # Polars describes what a frame inherits, and a class's docstring describes its fields.
        own = [] if name == "ActualToExpected" else MEMBERS.split()
        members = [member for member in own if hasattr(found, member)]
        options = f"members: {members}\n      inherited_members: true"
        entries.append(f"::: {module.__name__}.{name}\n    options:\n      {options}\n")
    return "\n".join(entries)
