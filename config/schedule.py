"""When a served study runs, and who hears of a failure."""

from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from .base import Settings
from .remote import Variable

ALERT_HOURS = 6.0


class Schedule(Settings):
    """Used by `graduant serve`."""

    cron: str
    """When to run, such as `0 6 1 * *` for 06:00 on the first of each month."""
    timezone: str = "UTC"
    """The IANA time zone of `cron`, such as `Europe/London`."""
    propose: bool = False
    """Propose a release when a scheduled run has new results. A schedule never approves one."""
    webhook_env: Variable | None = None
    """The environment variable that holds an address to which a failed scheduled run is posted as JSON."""
    alert_after: float = Field(default=ALERT_HOURS, gt=0, le=1000)
    """Hours after which a scheduled run that has not ended is posted to the webhook as overdue. It is not stopped."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone; write one such as Europe/London") from None
        return name
