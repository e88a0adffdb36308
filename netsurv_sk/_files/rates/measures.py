"""Which values of a life table to use, and what hazard they stand for."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._core.units import DAYS_PER_YEAR
from netsurv_sk._files.rates.counts import rates_from_counts, read_counts
from netsurv_sk._files.rates.layouts import MEASURE, VALUE
from netsurv_sk._files.rates.vocabulary import OTHER_COLUMNS, Measure, measure_of, scale_of, words
from netsurv_sk._files.text import to_number
from netsurv_sk._rates.long_frame import band_widths


class Meaning(NamedTuple):
    """What the user has said about the values; see `read_rate_table`."""

    value: str | None = None
    kind: str | None = None
    per: str | None = None
    scale: float | None = None
    decimal: str | None = None


def to_rates(long: pd.DataFrame, said: Meaning, stata: bool) -> pd.DataFrame:
    """The rows of one measure, with its hazard per year as ``rate``; NaN where there is none."""
    ages = np.unique(long["age"])
    abridged = bool((band_widths(ages) != 1).any())
    known = {name: measure_of(name) for name in long[MEASURE].unique()}
    if not (said.value or said.kind or said.per or said.scale) and not any(known.values()):
        counted = rates_from_counts(long, said.decimal)
        if counted is not None:
            check_plausible(counted, Measure("rate", None), "what its counts give")
            return counted
    name = _choose(known, said, stata, abridged)
    measure = _meaning(name, known[name], said, abridged)
    rows = long[long[MEASURE] == name]
    cells = rows[VALUE].rename(name or "rate")
    # Per 1,000, no rate of a life table needs its thousands grouped; per 100,000, most do.
    given = _numbers(cells) if measure.scale <= 1000 else read_counts(cells, said.decimal)
    given = given / measure.scale

    rate = given
    if measure.kind != "rate":
        advice = "Check {kind}. If it is per 100 or per 1,000, give that as {scale}."
        reject(
            given > 1, rows[VALUE].rename(name), "is above 1", "A probability cannot be.", advice
        )
        with np.errstate(divide="ignore"):
            rate = -np.log1p(-given) if measure.kind == "qx" else -np.log(given)
        rate[np.isinf(rate)] = np.nan  # the open last age, in which everyone dies
    if measure.per == "band":
        rate = rate / band_widths(ages)[np.searchsorted(ages, rows["age"])]
    if measure.per == "day":
        rate = rate * DAYS_PER_YEAR
    frame = rows.drop(columns=[MEASURE, VALUE]).assign(rate=rate)

    # Where a probability is 1, the death rate beside it is the open band's hazard.
    central = [n for n, m in known.items() if m == Measure("rate", None) and n != name]
    if central and measure.kind != "rate" and not said.scale and np.isnan(rate).any():
        spare = long[long[MEASURE] == central[0]]
        keys = frame.columns.drop("rate")
        if np.array_equal(spare[keys], frame[keys]):
            frame["rate"] = np.where(np.isnan(rate), _numbers(spare[VALUE]), rate)
    check_plausible(frame, measure, name)
    return frame


def _choose(known: dict[str, Measure | None], said: Meaning, stata: bool, abridged: bool) -> str:
    if said.value is not None:
        wanted = words(said.value)
        if not (found := [name for name in known if wanted in (name, name.partition("_")[0])]):
            raise InputError(f"It has no column {said.value!r} of values, only {listing(known)}.")
        return wanted if wanted in found else found[0]
    # In wide bands the probability reproduces the table's survivors; the rate only comes near.
    first = Measure("prob", None) if stata else Measure("qx", "band") if abridged else None
    order = [said.kind] if said.kind else ["rate", "qx", "prob"]
    choices = [
        [
            name
            for name, m in known.items()
            if m and first and m[:2] == first[:2] and m.kind in order
        ]
    ]
    choices += [[name for name, m in known.items() if m and m.kind == kind] for kind in order]
    choices.append([name for name in known if not re.fullmatch(OTHER_COLUMNS, name)])
    names = next(filter(None, choices), list(known))
    if len(names) > 1 or not any(choices):
        raise InputError(
            f"Any of {listing(names)} may hold the values.", "Name one with {value}.", "value"
        )
    return names[0]


def _meaning(name: str, by_name: Measure | None, said: Meaning, abridged: bool) -> Measure:
    kind = said.kind or (by_name and by_name.kind)
    if not kind:
        raise InputError(
            f"The header {f'{name!r} ' if name else ''}does not say what the values are.",
            "Give {kind}: 'rate' (hazard), 'qx' (probability of dying) or 'prob' (of surviving); "
            "and {per} 'day' if they are daily.",
            "kind",
        )
    scale = said.scale or scale_of(name)
    if re.search(r"month|week|quarter", name):
        raise InputError(f"{name!r} must be per year or day. Convert it first.")
    if "100" in name and scale == 1 and not said.scale:
        raise InputError(f"{name!r} seems not to be per person.", "Give its {scale}.", "scale")
    per = said.per or (by_name.per if by_name and by_name.kind == kind else None)
    if kind == "rate" and per == "band":
        raise InputError(
            "A rate is per year or per day:", "{per} 'band' is for probabilities.", "per"
        )
    if kind != "rate" and per is None and abridged:
        raise InputError(
            f"The age bands are not all one year wide, so {name!r} may cover one year or the "
            "whole band.",
            "Say which with {per}: 'year' or 'band'.",
            "per",
        )
    return Measure(kind, per, scale)


def _numbers(cells: pd.Series) -> Floats:
    """No rate per person reaches the thousands, so a comma and a point are both decimal marks."""
    codes, distinct = pd.factorize(cells.replace(":", ""))  # Eurostat's missing value
    percent = np.array([cell.endswith("%") for cell in distinct])
    parsed = [to_number(cell.removesuffix("%").strip().replace(",", "."), ".") for cell in distinct]
    unread = np.array([number is None for number in parsed])
    reject(unread[codes], cells, "is not a number", "Correct these rows.")
    values = (np.array(parsed, dtype=np.float64) / np.where(percent, 100, 1))[codes]
    reject(values < 0, cells, "is negative", "Correct these rows.")
    return values


def check_plausible(frame: pd.DataFrame, measure: Measure, name: str = "") -> None:
    """Compare with a rough law of human mortality, loosely enough for any real population."""
    age, rate = frame["age"].to_numpy(), frame["rate"].to_numpy()
    adults = (age >= 30) & (age <= 95) & (rate > 0)
    rows = adults if adults.any() else rate > 0
    if not rows.any():
        raise InputError("All its rates are 0 or missing.")
    excess = np.median(rate[rows] / (3e-4 + 5e-5 * np.exp(0.09 * age[rows])))
    if 1 / 20 < excess < (30 if adults.any() else 2000):
        return
    reading = (
        f"Read as {measure.kind!r} per {measure.per or 'year'}, {name or 'it'} is implausible:"
    )
    if excess < 1:
        raise InputError(
            f"{reading} about {1 / excess:,.0f} times too low for people.",
            "If they are daily, give {per} 'day'; else check {kind}.",
        )
    raise InputError(
        f"{reading} about {excess:,.0f} times too high for people.",
        "Check {kind} and {per}, and that they are not counts. If they are per 1,000 or per "
        "100,000, give that as {scale}. From HMD, use Mx_1x1.txt or a life table.",
    )
