"""Codes and words for the sexes."""

from __future__ import annotations

import re

import polars as pl

from ...actuarial.errors import InputError
from ...config.files import FileFormat
from ..files.layout import fold, plain
from ..files.table import TextTable
from .typed import Typed, distinct, is_blank, looked_up

_WORDS = {
    "male": "m h male males man men masculine homme hommes masculin mann manner maenner mannlich maennlich "
    "mannen hombre hombres varon varones masculino homem homens maschio maschi uomo uomini muz muzi mand mænd "
    "monsieur herr menn mies miehet mezczyzna mezczyzni м муж мужскои мужчины 男 男性 남 남자 남성",
    "female": "f w k z female females woman women feminine femme femmes feminin frau frauen weiblich vrouw "
    "vrouwen mujer mujeres femenino feminino mulher mulheres femmina femmine donna donne zena zeny kvinna "
    "kvinnor kvinde kvinder kvinne kvinner nainen naiset kobieta kobiety ж жен женскии женщины "
    "女 女性 여 여자 여성 mme mlle madame",
    "total": "t total totals both all persons ensemble insgesamt gesamt totaal totale totalt celkem",
}
_SEXES = {plain(word): sex for sex, words in _WORDS.items() for word in words.split()} | {
    "both sexes": "total"
}


def sex_of(label: str, options: FileFormat | None = None) -> str | None:
    """ "male", "female" or "total", if the label is a known word or one of the source's `sex_codes`."""
    for sex, codes in ((options and options.sex_codes) or {}).items():
        if fold(label).removesuffix(".0") in map(fold, codes):
            return sex
    return _SEXES.get(plain(label))


def is_blend(title: str) -> bool:
    """Whether a title says that its figures mix the sexes, as "Gender-Blended 20% Male" does."""
    return bool(
        re.search(r"\bunisex\b|\b(gender|sex|male|female) blend|\bblend\w* \d+ (fe)?male", plain(title))
    )


def sex_named_in(title: str) -> str | None:
    """The one sex that a heading or a table's name spells out, as in "deaths_male". A blend is "total"."""
    if is_blend(title):
        return "total"
    found = {_SEXES.get(word) for word in re.findall(r"[^\W\d_]{3,}", plain(title))} - {None}
    found = found - {"total"} or found
    return found.pop() if len(found) == 1 else None


def sexes(table: TextTable, column: str, *, totals: bool = False) -> Typed:
    """Type a column as "male" and "female", and "total" too where rows may hold both sexes."""
    name = table.column(column)
    text = pl.col(name)
    seen = distinct(table, text)
    # The column of a wrong mapping can have millions of values; a sex has few spellings.
    common = seen.sort("count", descending=True, maintain_order=True).head(1000)
    found = {code: sex_of(code, table.options) for code in common["text"]}
    if not table.options.sex_codes:
        _settle(table, name, common, found)
    values = pl.Series([sex if totals or sex != "total" else None for sex in found.values()], dtype=pl.String)
    return Typed(name, looked_up(text, common["text"], values), is_blank(text, seen["text"]))


def _settle(table: TextTable, name: str, seen: pl.DataFrame, found: dict[str, str | None]) -> None:
    """Deal with the codes whose meaning depends on the language or the system."""
    cells = seen["count"].sum()
    usual = {plain(code) for code, count in seen.select("text", "count").rows() if count * 20 > cells}
    if usual == {"h", "m"}:
        found.update({code: "female" for code in found if plain(code) == "m"})
        table.note(f"In {name!r}, H was read as male and M as female; `format.sex_codes` overrides that.")
    elif usual & {"0", "1", "2", "1 0", "2 0", "v", "n", "e", "true", "false"}:
        row = next(row for code, row in seen.select("text", "row").rows() if plain(code) in usual)
        example = "male: [M], female: [V]" if "v" in usual else "male: [1], female: [2]"
        raise InputError(
            f"{table.name}, row {row}: the column {name!r} codes the sexes as "
            f"{' and '.join(sorted(code[:10] for code in usual))}, which systems use in different ways. Say "
            f"which is which, as in `format: {{sex_codes: {{{example}}}}}`."
        )
