"""From a registry's dates and codes to the fitters' inputs."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject, reject_missing
from netsurv_sk._columns.dates import NO_END_DAY, age_on, last_day, ordered_days
from netsurv_sk._columns.labels import UNKNOWN, normalized_label
from netsurv_sk._columns.partial import PartialDateRule
from netsurv_sk._columns.rows import Rows, as_pandas
from netsurv_sk._columns.types import Column, DateLike, FrameLike
from netsurv_sk._core.arrays import Bools
from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._core.units import DAYS_PER_YEAR, to_datetime

Codes = Hashable | Iterable[Hashable]  # one value of the status, or several


def follow_up_from_dates(
    registry: FrameLike,
    *,
    birth: Column | None,
    diagnosis: Column,
    exit: Column,
    status: Column,
    death_codes: Codes,
    closing_date: DateLike | None = None,
    alive_codes: Codes | None = None,
    partial_dates: PartialDateRule | None = None,
) -> pd.DataFrame:
    """Turn dates of birth, diagnosis and exit, and a status code, into a cohort.

    Parameters
    ----------
    registry : DataFrame
        One row per patient. It is not changed.
    birth, diagnosis, exit : column name or array-like
        Dates, date strings or decimal years. `birth` may be None if there is a column of ages.
    status : column name or array-like
        The vital status at exit.
    death_codes : value or list
        The statuses that mean death from any cause.
    closing_date : date, optional
        Censor everyone still followed after this day. It is needed if an exit is 9999-12-31.
    alive_codes : value or list, optional
        The statuses that mean censoring; one that is in neither list is then an error. Without
        it, every other status is censoring, with a warning if there are several.
    partial_dates : {"start", "middle", "end"}, optional
        The day that stands for a month or a year alone: its first, the 15th or 1 July, or its
        last. Where that would put two dates in the wrong order, they become the same day.

    Returns
    -------
    DataFrame
        A copy with ``time`` and ``age`` in years, ``status`` (0 or 1) and ``date``. A column
        that already had one of these names is kept, with ``_original`` appended.

    Examples
    --------
    >>> registry = pd.DataFrame(
    ...     {"born": ["1930-01-01"], "dx": ["2000-01-01"], "left": ["2003-01-01"], "code": ["D"]}
    ... )
    >>> cohort = follow_up_from_dates(
    ...     registry, birth="born", diagnosis="dx", exit="left", status="code", death_codes="D"
    ... )
    >>> cohort[["time", "status", "age"]].round(1)
       time  status   age
    0   3.0       1  70.0
    """
    rows = Rows(registry)
    starts, exits = rows.column(diagnosis, "diagnosis"), rows.column(exit, "exit")
    births = [] if birth is None else [rows.column(birth, "birth")]
    *born, start, end = ordered_days([*births, starts, exits], partial_dates, open_ended=True)
    reject(end < start, exits, f"is before {starts.name!r}", "Correct or remove these rows.")
    died = deaths(rows.column(status, "status"), death_codes, alive_codes)
    reject((end >= NO_END_DAY) & died, exits, "gives no date for a death", "Correct these rows.")
    if closing_date is None:
        advice = "Give the {closing_date}, at which these are censored."
        reject(end >= NO_END_DAY, exits, "marks follow-up that has not ended", "", advice)
    else:
        closing = last_day(closing_date, "closing_date")
        reject(start > closing, starts, "is after the closing date", "Remove these rows first.")
        died = died & (end <= closing)
        end = np.minimum(end, closing)

    new_columns = {"time": (end - start) / DAYS_PER_YEAR, "status": died.astype(np.int64)}
    if births:
        new_columns["age"] = age_on(start, born[0], starts, births[0])
    new_columns["date"] = to_datetime(start).astype("M8[ns]")
    renamed = {name: f"{name}_original" for name in new_columns if name in rows.frame.columns}
    taken = [name for name in renamed.values() if name in rows.frame.columns]
    if taken:
        raise InputError(f"The columns {listing(taken)} are in the way. Rename or remove them.")
    return as_pandas(registry).rename(columns=renamed).assign(**new_columns)


def deaths(status: pd.Series, death_codes: Any, alive_codes: Any) -> Bools:
    """Return where `status` means death, making sure that no misspelt death passes for a survivor.

    With `alive_codes`, any other status is an error. Without, several others get a warning.
    """
    died = among(status, death_codes)
    counts = status[~died].value_counts()
    counts = counts[counts > 0]
    # The "" names no axis, so that a code such as "M" is not read as a sex.
    meanings = [normalized_label("", label) for label in counts.index]
    if alive_codes is None:
        if len(set(meanings)) > 1:
            shown = ", ".join(f"{label!r} ({count:,})" for label, count in counts[:12].items())
            warn(
                f"These values of {status.name!r} all count as alive: {shown}"
                + (f" and {len(counts) - 12:,} more." if len(counts) > 12 else "."),
                advice="If that is right, list them in {alive_codes}.",
            )
        return died
    alive = {normalized_label("", code) for code in _listed(alive_codes)}
    both = [code for code in _listed(death_codes) if normalized_label("", code) in alive]
    if both:
        raise InputError(
            f"{listing(both)} cannot mean both dead and alive.", "Check {alive_codes}."
        )
    neither = status.isin(counts.index[[meaning not in alive for meaning in meanings]])
    advice = "Correct these rows, or add their values to {death_codes} or {alive_codes}."
    reject(neither.to_numpy(), status, "is neither a death code nor an alive code", "", advice)
    return died


def _listed(codes: Any) -> list[Any]:
    return list(codes) if pd.api.types.is_list_like(codes) else [codes]


def among(status: pd.Series, death_codes: Any) -> Bools:
    """Return where `status` is one of `death_codes`, whatever its case, padding or type of number.

    A code that never occurs is probably misspelt, and is reported.
    """
    reject_missing(status)
    codes = _listed(death_codes)
    positions, labels = pd.factorize(status)
    meanings = [normalized_label("", label) for label in labels]
    fatal = [normalized_label("", code) for code in codes]
    unknown = np.array([meaning in UNKNOWN and meaning not in fatal for meaning in meanings])
    reject(unknown[positions], status, "is missing", "Fill in or remove these rows.")
    absent = [code for code, meaning in zip(codes, fatal, strict=True) if meaning not in meanings]
    message = f"No {status.name!r} is {listing(absent)}; its values are {listing(labels)}."
    if len(absent) == len(codes) and len(labels) > 1:
        raise InputError(f"{message} Give the ones that mean death as the death codes.")
    if absent:
        warn(f"{message} Check the death codes.")
    return np.array([meaning in fatal for meaning in meanings], dtype=bool)[positions]
