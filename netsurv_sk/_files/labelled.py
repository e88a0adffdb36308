"""Stata, SPSS and SAS files, whose numbers may carry labels or stand for dates."""

import codecs
import io
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from netsurv_sk._columns.storage import widened_frame
from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._files import clocks
from netsurv_sk._files.source import Source, require
from netsurv_sk._files.text import text_columns, warn_of_code_page

READSTAT = {"spss": "read_sav", "sas": "read_sas7bdat", "sas transport": "read_xport"}
FORMATS = ("stata", *READSTAT)
BYTES = "ISO-8859-1"  # which gives each byte as the letter of that number, to be decoded here


class Labelled(NamedTuple):
    """The frame, in which categories have their labels, and the labels that each column had."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, Any]]


def read_labelled(source: Source, encoding: str | None) -> Labelled:
    try:
        codecs.lookup(encoding or BYTES)
    except LookupError:
        advice = "Give {encoding} as a code page, such as 'cp1250' or 'latin-1'."
        raise InputError(f"There is no encoding {encoding!r}.", advice, "encoding") from None
    frame, labels = (_stata if source.format == "stata" else _readstat)(source, encoding)
    frame = widened_frame(frame)
    for name, meanings in labels.items():
        frame[name] = _with_labels(frame[name], meanings, source.name)
    return Labelled(frame, labels)


class _StataBytes(StataReader):
    def _set_encoding(self) -> None:
        self._encoding = BYTES


def _stata(source: Source, encoding: str | None) -> Labelled:
    with _StataBytes(io.BytesIO(source.data)) as reader:
        frame = reader.read(convert_dates=False, convert_categoricals=False)
        sets = reader.value_labels()
        # pandas has no public way to a column's format, or to the name of its labels.
        columns = list(zip(frame.columns, reader._fmtlist, reader._lbllist, strict=True))
        unicode = reader._format_version >= 118
    for name, shown, _ in columns:
        frame[name] = clocks.from_stata(frame[name], shown, source.name)
    labels = {name: sets[key] for name, _, key in columns if key in sets}
    return _decoded(Labelled(frame, labels), source.name, encoding, unicode)


def _readstat(source: Source, encoding: str | None) -> Labelled:
    pyreadstat = require("pyreadstat", "sas-spss", "Reading SAS and SPSS files")
    spss = source.format == "spss"

    def read(encoding: str | None) -> Labelled:
        options = {"encoding": encoding, "disable_datetime_conversion": True}
        options |= {"user_missing": True} if spss else {}
        frame, facts = getattr(pyreadstat, READSTAT[source.format])(
            io.BytesIO(source.data), **options
        )
        frame.index += 1  # for messages
        for name, ranges in facts.missing_ranges.items():
            frame[name] = _without_codes(frame[name], ranges, source.name)
        for name, shown in facts.original_variable_types.items():
            frame[name] = clocks.from_sas_or_spss(frame[name], shown or "", spss)
        return Labelled(frame.reset_index(drop=True), facts.variable_value_labels)

    if encoding is None:  # the file may state its own, or may be wrong about it
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            return read(None)
    return _decoded(read(BYTES), source.name, encoding, unicode=False)


def _without_codes(column: pd.Series, ranges: list[dict[str, Any]], file: str) -> pd.Series:
    """SPSS's user-missing codes, such as 999, are no values."""
    coded = np.logical_or.reduce([column.between(each["lo"], each["hi"]) for each in ranges])
    if coded.any():
        warn(
            f"{file} declares {listing(sorted(column[coded].unique()))} in {column.name!r} to be "
            f"missing, so {coded.sum():,} of its values are read as missing."
        )
    return column.mask(coded)


def _decoded(read: Labelled, file: str, encoding: str | None, unicode: bool) -> Labelled:
    """Text that was read as `BYTES`. A `unicode` format needs `encoding` only where it is none."""
    guessed = []

    @cache
    def decode(text: Any) -> Any:
        if not isinstance(text, str) or text.isascii():
            return text
        data = text.encode(BYTES)
        for name in [*["utf-8"] * (unicode or not encoding), *filter(None, [encoding])]:
            with suppress(UnicodeError):
                return data.decode(name)
        if encoding:
            raise InputError(
                f"{data!r} is not {encoding} text.", "Give its {encoding}.", "encoding"
            )
        guessed.append(data.decode("cp1252", "replace"))
        return guessed[-1]

    frame = read.frame.rename(columns=decode)
    for name in text_columns(frame):
        frame[name] = frame[name].map(decode)
    labels = {
        decode(name): {decode(code): decode(label) for code, label in meanings.items()}
        for name, meanings in read.labels.items()
    }
    if guessed:
        warn_of_code_page(file, guessed[0])
    return Labelled(frame, labels)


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
