"""What the user has said about a life-table file."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class TableOptions(NamedTuple):
    """The keywords of `read_rate_table`. None leaves the matter to the file."""

    value: str | None = None
    kind: str | None = None
    per: str | None = None
    scale: float | None = None
    decimal: str | None = None
    year: float | None = None
    strata: Mapping[str, Any] = {}
    name: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] = {}
