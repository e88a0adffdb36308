"""R's `ratetable` objects: rates per day, on axes in any order."""

from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import DAYS_PER_YEAR, new_year, to_datetime
from netsurv_sk._files.rates.r_data import RValue, read_objects
from netsurv_sk._files.text import clean_name

FROM_1960 = -3653  # 1960-01-01, in days since 1970


def read_r_table(data: bytes, name: str | None) -> pd.DataFrame:
    """A long frame of ``age``, ``year``, strata and the ``rate`` per year."""
    tables = {
        key: item
        for key, item in read_objects(data).items()
        if isinstance(item, RValue) and "ratetable" in item.get("class", [])
    }
    if not tables:
        raise InputError("It holds no R `ratetable` object. Write a data frame as CSV instead.")
    if name not in tables and (name is not None or len(tables) > 1):
        raise InputError(
            f"It holds the rate tables {listing(tables)}.", "Choose one with {name}.", "name"
        )
    table = tables[name or next(iter(tables))]

    labels, cutpoints = table.attributes["dimnames"], table.get("cutpoints")
    names = [clean_name(axis) for axis in table.get("dimid") or labels.get("names")]
    kinds = table.get("type")
    axes: dict[str, Any] = {}
    for k, axis in enumerate(names):
        cuts, written = cutpoints[k], labels.value[k]
        if cuts is None:
            axes[axis] = written.value
        elif cuts.get("class") or (axis != "age" if kinds is None else kinds[k] > 2):
            axes["year"] = _years(cuts, written)
        else:
            axes["age"] = _rounded(cuts.value / DAYS_PER_YEAR, 0.01)
    if len(axes) < len(names) or not {"age", "year"} <= set(axes):
        raise InputError(
            f"The table needs one age and one calendar axis, and has {listing(names)}."
        )
    # R's first index runs fastest.
    cells = pd.MultiIndex.from_product(list(axes.values())[::-1], names=list(axes)[::-1])
    rates = table.value.astype(np.float64) * DAYS_PER_YEAR
    return cells.to_frame(index=False)[list(axes)].assign(rate=rates)


def _years(cuts: RValue, written: RValue | None) -> Floats:
    """The class of the cutpoints gives their origin; without one, the axis's own labels do."""
    days, kind = cuts.value.astype(np.float64), cuts.get("class", [])
    if "Date" in kind or "POSIXct" in kind:
        return _decimal_years(days if "Date" in kind else np.round(days / 86400))
    if "date" in kind:
        return _decimal_years(days + FROM_1960)
    stated = pd.to_numeric(written.value[0][:4], errors="coerce") if written else np.nan
    for origin in (0, FROM_1960):
        if abs((years := _decimal_years(days + origin))[0] - stated) < 1:
            return years
    raise InputError("Its calendar cutpoints have no known origin. Give them the class Date in R.")


def _decimal_years(days: Floats) -> Floats:
    whole = to_datetime(days).astype("M8[Y]").astype(np.float64) + 1970
    start = new_year(whole)
    return _rounded(whole + (days - start) / (new_year(whole + 1) - start), 0.006)


def _rounded(years: Floats, tolerance: float) -> Floats:
    """Tables count years as 365.25 or 365.241 days; either means whole years."""
    whole = np.round(years)
    return np.where((np.abs(years - whole) < tolerance) & (whole > 0), whole, years)
