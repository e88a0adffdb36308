"""Cohort files."""

import os
from collections.abc import Collection
from typing import Any, NamedTuple

import pandas as pd

from netsurv_sk._core.errors import InputError, choose, listing
from netsurv_sk._files.binary import read_parquet, read_sheets, read_stata
from netsurv_sk._files.cohorts.columns import Options, tidy
from netsurv_sk._files.cohorts.delimited import find_header, header_names, read_delimited
from netsurv_sk._files.source import COHORT_LIMIT, members, open_file, reading
from netsurv_sk._files.text import clean_name


class CohortFile(NamedTuple):
    """The rows, indexed by their number in the file, and the codes behind Stata's labels."""

    frame: pd.DataFrame
    codes: dict[str, dict[Any, Any]]


def read_cohort(
    path: str | os.PathLike[str],
    *,
    dates: Collection[str] | None = None,
    text: Collection[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read patients from a CSV, Excel, Stata or Parquet file, however it was saved.

    Titles and blank rows are passed over. Column names come out in lower case, with underscores
    for spaces.

    Parameters
    ----------
    path : path
        The file, which may be compressed. Its format is told from its content.
    dates : list of str, optional
        The columns of dates. By default, every column that looks like one.
    text : list of str, optional
        Columns to keep as text, such as codes that look like numbers.
    dayfirst : bool, optional
        Whether 01/02/2000 is 1 February. Needed only if no date in the file settles it.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if no number in the file settles it.
    encoding : str, optional
        Needed only for a code page other than Windows-1252.
    sheet : str, optional
        Needed only if a workbook has several sheets with data.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cohort.csv")
    ...     _ = path.write_text("Patients\\nAge;Date of Diagnosis\\n61,5;26.08.1994\\n")
    ...     read_cohort(path)
        age date_of_diagnosis
    0  61.5        1994-08-26
    """
    options = Options(dates, text, dayfirst, decimal, encoding, sheet)
    return load_cohort(path, options).frame.reset_index(drop=True)


def load_cohort(path: str | os.PathLike[str], options: Options) -> CohortFile:
    choose(options.decimal, "decimal", (None, ".", ","))
    dates = None if options.dates is None else _names(options.dates)
    options = options._replace(dates=dates, text=_names(options.text))
    source = open_file(path, COHORT_LIMIT)
    codes: dict[str, dict[Any, Any]] = {}
    with reading(source.name):
        if source.format == "zip":
            source, *others = members(source, COHORT_LIMIT)
            if others:
                raise InputError("The archive holds several files. Unpack it, and give one.")
        kind = source.format
        marks: dict[str, str] = {}
        if kind == "text":
            frame, marks = read_delimited(source, options)
        elif kind == "excel":
            frame = _from_sheet(read_sheets(source, COHORT_LIMIT, options.sheet))
        elif kind in ("stata", "parquet"):
            frame, codes = (
                read_stata(source) if kind == "stata" else (read_parquet(source, COHORT_LIMIT), {})
            )
            frame = frame.set_axis(header_names(frame.columns), axis=1).set_axis(frame.index + 1)
        else:
            raise InputError("A cohort must be a CSV, Excel, Stata or Parquet file.")
        frame = tidy(frame, options, marks, typed=kind in ("stata", "parquet"))
    return CohortFile(frame, {clean_name(name): labels for name, labels in codes.items()})


def _names(names: Collection[str]) -> set[str]:
    return {clean_name(name) for name in ([names] if isinstance(names, str) else names)}


def _from_sheet(sheets: dict[str, list[list[Any]]]) -> pd.DataFrame:
    def filled(row: list[Any]) -> int:
        return sum(cell is not None for cell in row)

    tables = {name: rows for name, rows in sheets.items() if sum(filled(r) > 2 for r in rows) > 1}
    if len(tables or sheets) != 1:
        raise InputError(
            f"It has the sheets {listing(tables or sheets)}.", "Name one with {sheet}.", "sheet"
        )
    (rows,) = (tables or sheets).values()
    top = [["" if cell is None else str(cell).strip() for cell in row] for row in rows[:500]]
    place = find_header(top)
    frame = pd.DataFrame(rows[place:], index=range(place + 1, len(rows) + 1), dtype=object)
    header = top[place] + [""] * (frame.shape[1] - len(top[place]))
    return frame.iloc[1:].set_axis(header_names(header), axis=1).infer_objects()
