"""Reading Stata, SPSS and SAS files.

These store categories as numbers with value labels, and dates as numbers with a display format.
Both are turned into pandas' own types here.
"""

import codecs
import io
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from netsurv_sk._columns.checks import reject
from netsurv_sk._columns.storage import widened_frame
from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._files.source import Source, require
from netsurv_sk._files.text import text_columns, warn_of_code_page

PYREADSTAT_READERS = {"spss": "read_sav", "sas": "read_sas7bdat", "sas transport": "read_xport"}
LABELLED_FORMATS = ("stata", *PYREADSTAT_READERS)
# This encoding maps each byte to one letter, so text read in it can be decoded properly later.
RAW_BYTES = "ISO-8859-1"

MILLISECONDS_PER_DAY = 86_400_000
STATA_AND_SAS_ORIGIN = np.datetime64("1960-01-01", "ms")
SPSS_ORIGIN = np.datetime64("1582-10-14", "ms")
# For Stata's months, quarters, half-years and years: pandas' frequency, how many of pandas' units
# make one of Stata's, and pandas' count at Stata's 0. That is 1960, but the year 0 for years.
STATA_PERIODS = {
    "m": ("M", 1, -120),
    "q": ("Q", 1, -40),
    "h": ("6M", 6, -120),
    "y": ("Y", 1, -1970),
}
# For Stata's %tC times. Each leap second came just before one of these days.
LEAP_SECONDS = np.sort(
    np.array(
        [f"{y}-01" for y in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
        + [f"{y}-07" for y in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
        dtype="M8[ms]",
    )
)
# Patterns for the names of the display formats, by what a column with that format holds.
SPSS_FORMATS = {
    "date": r"[AEJS]?DATE|QYR|MOYR|WKYR",
    "datetime": r"DATETIME|YMDHMS",
    "duration": r"[DM]?TIME",
}
SAS_FORMATS = {
    "date": r"DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|DOWNAME|JUL(DAY|IAN)"
    r"|PDJUL[GI]|MON(NAME|TH|YY)|YYMON|QTRR?|(WEEK|WORD)DAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|YEAR|NENGO"
    r"|MINGUO|H(EB)?DATE|NLDATE[A-Z]*|([BE]|IS)8601DA|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
    "datetime": r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
    r"|([BE]|IS)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT",
    "duration": r"TIME(AMPM)?|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|([BE]|IS)8601(T[MXZ]|LZ)",
}
# The formats of both programs that show no day, by the frequency of pandas that they stand for.
FORMATS_WITHOUT_DAY = {
    "M": r"MOYR|(DT)?MONYY|YYMON|(MMYY|YYMM)[CDNPS]?|NLDAT[EM]YM[LMS]?|[A-Z]{3}DFMY",
    "Q": r"QYR|(DT)?YYQR?[CDNPSZ]?|NLDAT[EM]YQ[LMS]?",
    "Y": r"(DT)?YEAR|NLDAT[EM]YR",
}


class LabelledFrame(NamedTuple):
    """A file's rows, and for each column that has value labels, the label of each code."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, Any]]


def read_labelled(source: Source, encoding: str | None) -> LabelledFrame:
    """Read a file in one of the `LABELLED_FORMATS`. Labelled columns become categories."""
    try:
        codecs.lookup(encoding or RAW_BYTES)
    except LookupError:
        advice = "Give {encoding} as a code page, such as 'cp1250' or 'latin-1'."
        raise InputError(f"There is no encoding {encoding!r}.", advice, "encoding") from None
    read = _read_stata if source.format == "stata" else _read_sas_or_spss
    frame, labels = read(source, encoding)
    frame = widened_frame(frame)
    for name, value_labels in labels.items():
        frame[name] = _as_categories(frame[name], value_labels, source.name)
    return LabelledFrame(frame, labels)


class _RawStataReader(StataReader):
    """pandas' reader, made to leave the text undecoded, since it would guess the encoding."""

    def _set_encoding(self) -> None:
        self._encoding = RAW_BYTES


def _read_stata(source: Source, encoding: str | None) -> LabelledFrame:
    with _RawStataReader(io.BytesIO(source.data)) as reader:
        frame = reader.read(convert_dates=False, convert_categoricals=False)
        label_sets = reader.value_labels()
        # pandas has no public way to a column's format, or to the name of its set of labels.
        columns = list(zip(frame.columns, reader._fmtlist, reader._lbllist, strict=True))
        is_unicode = reader._format_version >= 118  # Stata 14 and later
    labels = {}
    for name, display_format, label_set in columns:
        frame[name] = _stata_dates(frame[name], display_format, source.name)
        if label_set in label_sets:
            labels[name] = label_sets[label_set]
    return _decoded(LabelledFrame(frame, labels), source.name, encoding, is_unicode)


def _read_sas_or_spss(source: Source, encoding: str | None) -> LabelledFrame:
    pyreadstat = require("pyreadstat", "sas-spss", "Reading SAS and SPSS files")
    reader = getattr(pyreadstat, PYREADSTAT_READERS[source.format])
    is_spss = source.format == "spss"
    options = {"user_missing": True} if is_spss else {}

    def read(encoding: str | None) -> LabelledFrame:
        frame, metadata = reader(
            io.BytesIO(source.data), encoding=encoding, disable_datetime_conversion=True, **options
        )
        frame.index += 1  # messages count rows from 1
        for name, ranges in metadata.missing_ranges.items():
            frame[name] = _without_missing_codes(frame[name], ranges, source.name)
        for name, display_format in metadata.original_variable_types.items():
            frame[name] = _sas_or_spss_dates(frame[name], display_format or "", is_spss)
        return LabelledFrame(frame.reset_index(drop=True), metadata.variable_value_labels)

    if encoding is None:  # the file may state its own, though it may be wrong about it
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            return read(None)
    return _decoded(read(RAW_BYTES), source.name, encoding, is_unicode=False)


def _without_missing_codes(column: pd.Series, ranges: list[dict[str, Any]], file: str) -> pd.Series:
    """Return `column` with NaN for SPSS's user-missing codes, such as 999, and say so."""
    is_code = np.logical_or.reduce([column.between(each["lo"], each["hi"]) for each in ranges])
    if is_code.any():
        warn(
            f"{file} declares {listing(sorted(column[is_code].unique()))} in {column.name!r} to be "
            f"missing, so {is_code.sum():,} of its values are read as missing."
        )
    return column.mask(is_code)


def _decoded(
    raw: LabelledFrame, file: str, encoding: str | None, is_unicode: bool
) -> LabelledFrame:
    """Decode the names, cells and labels of a file that was read as `RAW_BYTES`.

    A format that `is_unicode` can still hold older text, so `encoding` is then the second choice.
    """
    candidates = ["utf-8"] if is_unicode or not encoding else []
    if encoding:
        candidates.append(encoding)
    guesses = []

    @cache
    def decode(text: Any) -> Any:
        if not isinstance(text, str) or text.isascii():
            return text
        data = text.encode(RAW_BYTES)
        for candidate in candidates:
            with suppress(UnicodeError):
                return data.decode(candidate)
        if encoding:
            raise InputError(
                f"{data!r} is not {encoding} text.", "Give its {encoding}.", "encoding"
            )
        guesses.append(data.decode("cp1252", "replace"))
        return guesses[-1]

    frame = raw.frame.rename(columns=decode)
    for name in text_columns(frame):
        frame[name] = frame[name].map(decode)
    labels = {
        decode(name): {decode(code): decode(label) for code, label in value_labels.items()}
        for name, value_labels in raw.labels.items()
    }
    if guesses:
        warn_of_code_page(file, guesses[0])
    return LabelledFrame(frame, labels)


def _as_categories(
    column: pd.Series, labels: Mapping[Any, Any], file: str
) -> pd.Series | pd.Categorical:
    """Return the column's labels as ordered categories, unless that would lose information."""
    positions, codes = pd.factorize(column, sort=True)
    labelled = {code: labels[code] for code in codes if code in labels}
    if 2 * len(labelled) < len(codes):
        # It is a quantity with a few special codes, such as age 999 for "unknown".
        if labelled:
            shown = ", ".join(f"{code} as {label!r}" for code, label in labelled.items())
            warn(
                f"{file}: most values of {column.name!r} have no label, so all stay as they are, "
                f"though it labels {shown}. Recode any that stand for a missing value."
            )
        return column
    names = [labelled.get(code, code) for code in codes]
    if len(set(names)) < len(names):
        repeated = listing({name for name in names if names.count(name) > 1})
        warn(
            f"{file} gives one value label, {repeated}, to several codes of {column.name!r}, so "
            "its codes stay numbers."
        )
        return column
    return pd.Categorical.from_codes(positions, names, ordered=True)


def _stata_dates(column: pd.Series, display_format: str, file: str) -> Any:
    """Return the column as dates if its format is one for dates, and otherwise as it is.

    Months, quarters and years become periods, so that no day is made up for them.
    """
    found = re.match(r"%-?(?:t([cCdwmqhyb])|d)", display_format)
    if not found:
        return column
    unit = found[1] or "d"  # %d is the old spelling of %td
    counts = column.to_numpy(dtype=np.float64)
    if unit in STATA_PERIODS:
        frequency, steps, origin = STATA_PERIODS[unit]
        # Going through timedelta64 turns NaN into the integer that pandas reads as NaT.
        ordinals = (np.floor(counts) * steps + origin).astype("m8[s]").view(np.int64)
        return pd.PeriodIndex.from_ordinals(ordinals, freq=frequency)
    if unit == "b":
        warn(f"{file}: {column.name!r} counts days of a business calendar, and stays numbers.")
        return column
    if unit == "w":  # Stata's year has exactly 52 weeks
        warn(f"{file}: {column.name!r} holds weeks, each of which is read as its first day.")
        years = np.datetime64("1960") + (counts // 52).astype("m8[Y]")
        return years.astype("M8[s]") + (counts % 52 * 7).astype("m8[D]")
    dates = STATA_AND_SAS_ORIGIN + _durations(column, MILLISECONDS_PER_DAY if unit == "d" else 1)
    if unit == "C":  # this clock counts leap seconds, and numpy's does not
        second = np.timedelta64(1, "s")
        leaps_on_this_clock = LEAP_SECONDS + np.arange(len(LEAP_SECONDS)) * second
        dates -= np.searchsorted(leaps_on_this_clock, dates, side="right") * second
    return dates


def _sas_or_spss_dates(column: pd.Series, display_format: str, is_spss: bool) -> Any:
    """Return the column as dates or durations if its format says so, and otherwise as it is.

    A format that shows no day gives periods, unless the values have days all the same.
    """
    name = display_format.upper().rstrip("0123456789.")  # without its width
    formats = SPSS_FORMATS if is_spss else SAS_FORMATS
    kinds = [kind for kind, pattern in formats.items() if re.fullmatch(pattern, name)]
    if not kinds or column.dtype.kind not in "fi":
        return column
    # SAS counts dates in days. All else is counted in seconds.
    in_days = kinds == ["date"] and not is_spss
    elapsed = _durations(column, MILLISECONDS_PER_DAY if in_days else 1000)
    if kinds == ["duration"]:
        return elapsed
    dates = (SPSS_ORIGIN if is_spss else STATA_AND_SAS_ORIGIN) + elapsed
    if kinds == ["date"]:
        dates = dates.astype("M8[D]").astype(dates.dtype)
    for frequency, pattern in FORMATS_WITHOUT_DAY.items():
        if re.fullmatch(pattern, name):
            days = pd.DatetimeIndex(dates).to_period("D")
            periods = days.asfreq(frequency)
            if periods.asfreq("D", "start").equals(days):
                return periods
    return dates


def _durations(column: pd.Series, milliseconds_per_unit: int) -> np.ndarray:
    """Return a column of counts as timedelta64, to the millisecond."""
    counts = column.to_numpy(dtype=np.float64) * milliseconds_per_unit
    remedy = "Correct these rows, or give the column a format for plain numbers."
    # 1e15 milliseconds are about 30,000 years.
    reject(np.abs(counts) > 1e15, column, "has a date's format, but is too large for one", remedy)
    return np.round(counts).astype("m8[ms]")
