"""Where a source's file comes from: a path, a pattern, an HTTP(S) address or a SQL query."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from .base import Settings

Variable = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]


class Pattern(Settings):
    """Files chosen by a pattern."""

    pattern: str
    """A path with `*` or `?` in it, relative to the study file."""
    take: Literal["all", "latest"] = "all"
    """Every match, or only the last in order of name, as for full extracts that carry their date in their name."""


class _Remote(Settings):
    timeout: float = Field(60, gt=0)
    """Seconds to wait for an answer, and for each further part of it. Unless it is set, a query that has reached its
    database may take an hour."""
    retries: int = Field(3, ge=0, le=10)
    """Further attempts after a passing fault, with a pause that doubles each time, or as `Retry-After` asks."""
    retry_delay: float = Field(2, ge=0)
    """Seconds before the first further attempt."""


class Download(_Remote):
    """A file at an HTTP(S) address."""

    url: str
    """The address. It is stored in the home; reports and releases show it without its query string."""
    query_env: Variable | None = None
    """The environment variable that holds a secret query string, such as `sig=...&se=...`, to add to the address."""
    token_env: Variable | None = None
    """The environment variable that holds a bearer token."""

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("an address starts with http:// or https:// and names a host")
        if parts.password is not None:
            raise ValueError("a study is stored, so it must hold no password; use token_env")
        return url


class Query(_Remote):
    """The rows of a SQL query on an administration database."""

    query: str
    """The query. It is sent as written, in a transaction that is rolled back."""
    database: str | None = None
    """A SQLAlchemy URL without its password. A SQLite path is relative to the study file."""
    password_env: Variable | None = None
    """The environment variable that holds the password for `database`."""
    database_env: Variable | None = None
    """The environment variable that holds the whole URL, instead of `database`."""

    @model_validator(mode="after")
    def _one_database(self) -> Self:
        if (self.database is None) == (self.database_env is None):
            raise ValueError("give either database or database_env")
        if self.database_env and self.password_env:
            raise ValueError("password_env goes with database; database_env holds the whole URL")
        address = self.database or ""
        login = address.partition("://")[2].rpartition("@")[0]
        secret_option = any(word in address.lower() for word in ("password=", "pwd=", "pwd%3d"))
        if secret_option or (":" in login and not address.startswith("sqlite")):
            raise ValueError("a study is stored, so it must hold no password; use password_env")
        return self


def _address(value: Any) -> Any:
    return (
        {"url": value}
        if isinstance(value, str) and value.lower().startswith(("http://", "https://"))
        else value
    )


def _form(value: Any) -> str:
    if isinstance(value, Settings):
        return type(value).__name__
    if not isinstance(value, dict):
        return "File"
    return "Download" if "url" in value else "Pattern" if "pattern" in value else "Query"


def _listed(location: Any, info: ValidationInfo) -> Any:
    """Validation can be asked to list every location in a study."""
    if info.context and "locations" in info.context:
        info.context["locations"].append(location)
    return location


Location = Annotated[
    Annotated[str, Field(min_length=1), Tag("File")]
    | Annotated[Pattern, Tag("Pattern")]
    | Annotated[Download, Tag("Download")]
    | Annotated[Query, Tag("Query")],
    Discriminator(_form),
    BeforeValidator(_address),
    AfterValidator(_listed),
]
