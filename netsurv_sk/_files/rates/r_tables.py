"""Reading R's `ratetable` objects.

Such an object is an array of hazards per day, with its axes in any order. The attribute
``cutpoints`` gives the days at which the cells of age and calendar time start, and is NULL for a
stratum. ``type`` is 3 or 4 for the calendar axis. Old tables have ``factor`` instead,
which on that axis is the number of steps to interpolate in each period, such as 10 for decades.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import DAYS_PER_YEAR, decimal_year_to_days, to_datetime
from netsurv_sk._files.rates.r_data import RValue, read_objects
from netsurv_sk._files.source import BYTES_PER_CELL, TABLE_LIMIT, check_size
from netsurv_sk._files.text import clean_name

ORIGIN_1960 = -3653  # 1960-01-01, from which R's old class "date" counts, in days since 1970
DAYS_IN = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
# Tables count a year as 365.25 or 365.241 days. Cutpoints so near a whole year mean that year.
AGE_TOLERANCE, YEAR_TOLERANCE = 0.01, 0.006


def read_r_table(data: bytes, name: str | None) -> pd.DataFrame:
    """Return the file's one table, or that `name`, as ``age``, ``year``, strata and ``rate``."""
    table = _choose_table(read_objects(data), name)
    axes = _read_axes(table)
    shape = [len(levels) for levels in axes.values()]
    if math.prod(shape) != len(table.value):
        raise InputError(f"Its {len(table.value):,} rates do not fill its axes, of {shape}.")
    rates = table.value.astype(np.float64).reshape(shape, order="F") * DAYS_PER_YEAR
    if table.get("type") is None and table.get("factor") is not None:
        position = list(axes).index("year")
        steps = int(table.get("factor")[position])
        axes["year"], rates = _interpolated(axes["year"], rates, position, steps)
    cells = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return cells.to_frame(index=False).assign(rate=rates.ravel())


def _choose_table(objects: dict[str, Any], name: str | None) -> RValue:
    tables = {
        key: item
        for key, item in objects.items()
        if isinstance(item, RValue) and "ratetable" in item.get("class", [])
    }
    if not tables:
        raise InputError("It holds no R `ratetable` object. Write a data frame as CSV instead.")
    if name not in tables and (name is not None or len(tables) > 1):
        raise InputError(
            f"It holds the rate tables {listing(tables)}.", "Choose one with {name}.", "name"
        )
    return tables[name or next(iter(tables))]


def _read_axes(table: RValue) -> dict[str, Any]:
    """Return each axis in the array's order: ages and years in years, and a stratum's levels."""
    dimnames = table.attributes["dimnames"]
    names = [clean_name(axis) for axis in table.get("dimid") or dimnames.get("names")]
    types = table.get("type")
    axes: dict[str, Any] = {}
    for k, name in enumerate(names):
        cutpoints, labels = table.get("cutpoints")[k], dimnames.value[k]
        if cutpoints is None:
            axes[name] = labels.value
            continue
        classes = cutpoints.get("class", [])
        if classes:
            is_calendar = "difftime" not in classes
        else:
            is_calendar = name != "age" if types is None else types[k] > 2
        if is_calendar:
            axes["year"] = _calendar_years(cutpoints, labels)
        else:
            days = cutpoints.value * DAYS_IN[cutpoints.get("units", ["days"])[0]]
            axes["age"] = _snapped(days / DAYS_PER_YEAR, AGE_TOLERANCE)
    if len(axes) < len(names) or not {"age", "year"} <= set(axes):
        raise InputError(
            f"The table needs one age and one calendar axis, and has {listing(names)}."
        )
    return axes


def _interpolated(years: Floats, rates: Floats, axis: int, steps: int) -> tuple[Floats, Floats]:
    """Cut each period into `steps`, with rates on a straight line, as R does for ``factor``."""
    if steps <= 1:
        return years, rates
    check_size(BYTES_PER_CELL * rates.size * steps, TABLE_LIMIT // 8)
    positions = np.arange((len(years) - 1) * steps + 1) / steps

    def interpolate(values: Floats) -> Floats:
        return np.interp(positions, np.arange(len(years)), values)

    return _snapped(interpolate(years), YEAR_TOLERANCE), np.apply_along_axis(
        interpolate, axis, rates
    )


def _calendar_years(cutpoints: RValue, labels: RValue | None) -> Floats:
    """Return the cutpoints as decimal years. Their class gives their origin, or else `labels`."""
    classes = cutpoints.get("class", [])
    if "POSIXlt" in classes:  # a list of fields, with months from 0 and years from 1900
        day, month, year = (field.value.astype(np.int64) for field in cutpoints.value[3:6])
        months = ((year - 70) * 12 + month).astype("M8[M]")
        return _decimal_years(months.astype("M8[D]").astype(np.float64) + day - 1)
    counts = cutpoints.value.astype(np.float64)
    if "Date" in classes:
        return _decimal_years(counts)
    if "POSIXct" in classes:
        return _decimal_years(np.round(counts / 86400))
    if "date" in classes:
        return _decimal_years(counts + ORIGIN_1960)
    # Bare numbers count from 1970 or 1960: take the origin that gives the first label's year.
    first_year = pd.to_numeric(labels.value[0][:4], errors="coerce") if labels else np.nan
    for origin in (0, ORIGIN_1960):
        years = _decimal_years(counts + origin)
        if abs(years[0] - first_year) < 1:
            return years
    raise InputError("Its calendar cutpoints have no known origin. Give them the class Date in R.")


def _decimal_years(days: Floats) -> Floats:
    """Convert days since 1970 to decimal years."""
    if not (np.abs(days) < 1e6).all():
        raise InputError("Its calendar cutpoints are not dates.")
    year = to_datetime(days).astype("M8[Y]").astype(np.float64) + 1970
    start = decimal_year_to_days(year)
    return _snapped(
        year + (days - start) / (decimal_year_to_days(year + 1) - start), YEAR_TOLERANCE
    )


def _snapped(years: Floats, tolerance: float) -> Floats:
    """Round what is within `tolerance` of a whole year, except near 0, where infants' cells are."""
    whole = np.round(years)
    return np.where((np.abs(years - whole) < tolerance) & (whole > 0), whole, years)
