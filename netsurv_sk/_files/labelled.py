"""Stata, SPSS and SAS files, whose numbers may carry labels or stand for dates."""

import io
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.storage import widened_frame
from netsurv_sk._core.errors import listing, warn
from netsurv_sk._files.source import Source, require

READSTAT = {"spss": "read_sav", "sas": "read_sas7bdat", "sas transport": "read_xport"}
FORMATS = ("stata", *READSTAT)
# Stata counts from 1960, but years from 0: pandas' frequency, its steps in one, and its count at 0.
PERIODS = {"m": ("M", 1, -120), "q": ("Q", 1, -40), "h": ("6M", 6, -120), "y": ("Y", 1, -1970)}
SECONDS = {"d": 86400, "c": 1e-3, "C": 1e-3}


class Labelled(NamedTuple):
    """The frame, in which categories have their labels, and the labels that each column had."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, Any]]


def read_labelled(source: Source, encoding: str | None) -> Labelled:
    frame, labels = _stata(source) if source.format == "stata" else _readstat(source, encoding)
    frame = widened_frame(frame)
    for name, meanings in labels.items():
        frame[name] = _with_labels(frame[name], meanings, source.name)
    return Labelled(frame, labels)


def _stata(source: Source) -> Labelled:
    file = io.BytesIO(source.data)
    with pd.read_stata(file, iterator=True) as reader:
        frame = reader.read(convert_dates=False, convert_categoricals=False)
        sets = reader.value_labels()
        # pandas has no public way to a column's format, or to the name of its labels.
        columns = list(zip(frame.columns, reader._fmtlist, reader._lbllist, strict=True))
    for name, shown, _ in columns:
        if found := re.match(r"%-?(?:t([cCdwmqhy])|d)", shown):
            frame[name] = _stata_dates(frame[name], found[1] or "d", source.name)
    return Labelled(frame, {name: sets[key] for name, _, key in columns if key in sets})


def _stata_dates(column: pd.Series, unit: str, file: str) -> Any:
    """Months, quarters and years become periods, so that no day is made up for them."""
    counts = column.to_numpy(dtype=np.float64)
    if unit in SECONDS:
        return np.datetime64("1960-01-01") + np.floor(counts * SECONDS[unit]).astype("m8[s]")
    if unit == "w":
        warn(f"{file}: {column.name!r} holds weeks, each of which is read as its first day.")
        years = np.datetime64("1960") + (counts // 52).astype("m8[Y]")
        return years.astype("M8[s]") + (counts % 52 * 7).astype("m8[D]")
    frequency, steps, origin = PERIODS[unit]
    ordinals = (np.floor(counts) * steps + origin).astype("m8[s]").view(np.int64)  # NaN is NaT
    return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)


def _readstat(source: Source, encoding: str | None) -> Labelled:
    pyreadstat = require("pyreadstat", "sas-spss", "Reading SAS and SPSS files")
    read = getattr(pyreadstat, READSTAT[source.format])
    frame, facts = read(io.BytesIO(source.data), encoding=encoding)
    return Labelled(frame, facts.variable_value_labels)


def _with_labels(column: pd.Series, labels: Mapping[Any, Any], file: str) -> Any:
    """Categories, unless most values have no label: then it is a quantity with special codes."""
    places, codes = pd.factorize(column, sort=True)
    known = {code: labels[code] for code in codes if code in labels}
    names = [known.get(code, code) for code in codes]
    if 2 * len(known) < len(codes):
        if known:
            shown = ", ".join(f"{code} as {label!r}" for code, label in known.items())
            warn(
                f"{file}: most values of {column.name!r} have no label, so all stay as they are, "
                f"though it labels {shown}. Recode any that stand for a missing value."
            )
        return column
    if len(set(names)) < len(names):
        repeated = listing({name for name in names if names.count(name) > 1})
        warn(
            f"{file} gives one value label, {repeated}, to several codes of {column.name!r}, so "
            "its codes stay numbers."
        )
        return column
    return pd.Categorical.from_codes(places, names, ordered=True)
