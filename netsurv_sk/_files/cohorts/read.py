"""Reading a cohort file, in whatever format it was saved."""

import os
from collections.abc import Collection
from typing import Any, Literal, NamedTuple

import pandas as pd

from netsurv_sk._columns.partial import PartialDateRule, check_rule
from netsurv_sk._core.errors import InputError, check_choice, listing
from netsurv_sk._files.cohorts.columns import CohortOptions, with_types
from netsurv_sk._files.cohorts.delimited import read_delimited
from netsurv_sk._files.cohorts.layout import (
    MAX_NOTES,
    SAMPLE_ROWS,
    count_notes,
    find_header,
    header_names,
)
from netsurv_sk._files.labelled import LABELLED_FORMATS, read_labelled
from netsurv_sk._files.parquet import read_parquet
from netsurv_sk._files.source import COHORT_LIMIT, archive_members, open_file, reading
from netsurv_sk._files.text import clean_name
from netsurv_sk._files.workbooks import WORKBOOK_FORMATS, Sheet, read_sheets


class CohortFile(NamedTuple):
    """The rows, indexed by their number in the file, and each labelled column's value labels."""

    frame: pd.DataFrame
    value_labels: dict[str, dict[Any, Any]]


def read_cohort(
    path: str | os.PathLike[str],
    *,
    dates: Collection[str] | None = None,
    text: Collection[str] = (),
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    partial_dates: PartialDateRule | None = None,
) -> pd.DataFrame:
    """Read patients from CSV, Excel, OpenDocument, Stata, SAS, SPSS or Parquet, however saved.

    Titles, blank rows, a row of units and closing notes are passed over. Column names come out in
    lower case, with underscores for spaces.

    Parameters
    ----------
    path : path
        The file, which may be compressed. Its format is told from its content.
    dates : list of str, optional
        The columns of dates. By default, every column that looks like one. Digits alone, as
        20010125 or 25012001, are dates only in a column that is named here.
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
    partial_dates : {"start", "middle", "end"}, optional
        The day that stands for a month or a year alone: its first, the 15th or 1 July, or its
        last. Without it, no day is made up.

    Returns
    -------
    DataFrame

    Notes
    -----
    - A column with a code that has a leading zero or over 15 digits is text. R's row names are the
      column ``unnamed_1``.
    - Value labels give categories. If most values have none, as with age 999 for "unknown", the
      column stays numbers, with a warning.
    - ``63 years`` is 63, and ``85+ years`` is refused as an age. ``9999-12-31`` is kept, and
      `follow_up_from_dates` censors it at the closing date.
    - Stata's ``%tm``, ``%tq``, ``%th`` and ``%ty`` give pandas periods, or days by `partial_dates`.
      SAS's and SPSS's formats with no day, such as ``MONYY``, give periods if every value is a
      period's first day, and otherwise dates.
    - A cell merged over several rows fills each that holds anything else. Merged across, it stays
      in the first column. A formula with no stored value is an error.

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
    check_rule(partial_dates)
    options = CohortOptions(dates, text, dayfirst, decimal, encoding, sheet, partial_dates)
    return load_cohort(path, options).frame.reset_index(drop=True)


def load_cohort(path: str | os.PathLike[str], options: CohortOptions) -> CohortFile:
    """Do what `read_cohort` does, but keep the rows' numbers and the codes behind value labels."""
    check_choice(options.decimal, "decimal", (None, ".", ","))
    dates = None if options.dates is None else _clean_names(options.dates)
    options = options._replace(dates=dates, text=_clean_names(options.text))
    source = open_file(path, COHORT_LIMIT)
    value_labels: dict[str, dict[Any, Any]] = {}
    decimal_marks: dict[str, str] = {}
    with reading(source.name):
        if source.format == "zip":
            source, *others = archive_members(source, COHORT_LIMIT)
            if others:
                raise InputError("The archive holds several files. Unpack it, and give one.")
        file_format = source.format
        if file_format == "text":
            frame, decimal_marks = read_delimited(source, options)
        elif file_format in WORKBOOK_FORMATS:
            sheets = read_sheets(source, COHORT_LIMIT, options.sheet)
            frame = _patients_in(_sheet_of_patients(sheets))
        elif file_format == "parquet":
            frame = read_parquet(source, COHORT_LIMIT)
        elif file_format in LABELLED_FORMATS:
            frame, labels = read_labelled(source, options.encoding)
            value_labels = {clean_name(n): labels[n] for n in frame.select_dtypes("category")}
        else:
            raise InputError("A cohort must be CSV, a workbook, or Stata, SAS, SPSS or Parquet.")
        is_typed = file_format not in ("text", *WORKBOOK_FORMATS)
        if is_typed:
            frame = frame.set_axis(header_names(frame.columns), axis=1).set_axis(frame.index + 1)
        return CohortFile(with_types(frame, options, decimal_marks, is_typed), value_labels)


def _clean_names(names: Collection[str]) -> set[str]:
    """Return one column name, or several, as the reader spells them."""
    return {clean_name(name) for name in ([names] if isinstance(names, str) else names)}


def _sheet_of_patients(sheets: list[Sheet]) -> Sheet:
    """Return the one sheet that holds a table, passing over sheets of notes."""

    def holds_table(sheet: Sheet) -> bool:
        return sum(len(row) - row.count(None) > 2 for row in sheet.rows) > 1

    candidates = list(filter(holds_table, sheets)) or sheets
    if len(candidates) != 1:
        names = listing(sheet.name for sheet in candidates)
        raise InputError(f"It has the sheets {names}.", "Name one with {sheet}.", "sheet")
    return candidates[0]


def _patients_in(sheet: Sheet) -> pd.DataFrame:
    """Return the rows between the sheet's header and its notes, indexed by their number in it."""

    def as_text(rows: list[list[Any]]) -> list[list[str]]:
        return [["" if cell is None else str(cell).strip() for cell in row] for row in rows]

    top = as_text(sheet.rows[:SAMPLE_ROWS])
    header = find_header(top)
    start = header.last + 1
    stop = len(sheet.rows) - count_notes(as_text(sheet.rows[-MAX_NOTES:]), top[start:])
    uncalculated = [(row, column) for row, column in sheet.uncalculated if start <= row < stop]
    if uncalculated:
        raise InputError(sheet.describe_uncalculated(uncalculated))

    names, rows = top[header.names], sheet.rows[start:stop]
    width = max(map(len, [names, *rows]))
    padded = [row + [None] * (width - len(row)) for row in rows]
    frame = pd.DataFrame(padded, range(start + 1, stop + 1), range(width), dtype=object)

    # A merged cell holds for each of its rows that holds anything else. The other rows stay blank,
    # since one patient may be two rows high, with every cell merged.
    cells = frame.to_numpy(copy=True)
    is_occupied = frame.notna().any(axis=1).to_numpy()
    for first_row, stop_row, column in sheet.merged:
        if start <= first_row < stop and column < width:
            covered = slice(first_row - start, stop_row - start)
            cells[covered, column][is_occupied[covered]] = cells[first_row - start, column]
    columns = header_names(names + [""] * (width - len(names)))
    return pd.DataFrame(cells, frame.index, columns, object).infer_objects()
