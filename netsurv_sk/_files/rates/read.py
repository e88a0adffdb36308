"""Reading one or more life-table files into one `RateTable`."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from netsurv_sk._core.errors import InputError, check_choice
from netsurv_sk._files.rates import hmd
from netsurv_sk._files.rates.contents import FileRates, read_file_rates
from netsurv_sk._files.rates.gaps import filled_table
from netsurv_sk._files.rates.options import TableOptions
from netsurv_sk._files.rates.periods import YearRange, are_consecutive
from netsurv_sk._files.rates.strata import find_strata, with_standard_sexes
from netsurv_sk._files.source import TABLE_LIMIT, archive_members, open_file, reading
from netsurv_sk._rates.table import Provenance, RateTable, with_provenance

PathLike = str | os.PathLike[str]


def read_rate_table(
    path_or_paths: PathLike | Iterable[PathLike],
    *,
    value: str | None = None,
    kind: Literal["rate", "qx", "prob"] | None = None,
    per: Literal["year", "day", "band"] | None = None,
    year: float | None = None,
    strata: Mapping[str, Any] | None = None,
    name: str | None = None,
    encoding: str | None = None,
    scale: float | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: Literal[".", ","] | None = None,
) -> RateTable:
    """Read a life table, telling its format from its content.

    It reads the tables of national offices and of the Human Mortality Database, R `ratetable`
    objects, long and wide CSV, Excel, OpenDocument, Stata and Parquet tables, and what
    `RateTable.to_csv` writes. Values are checked for plausibility, and against the table's own
    survivors. What is unclear is refused with the argument that settles it, and any filled gap
    gives a `RateTableWarning`. The table's `source` says how it was read.

    Parameters
    ----------
    path_or_paths : path or list of paths
        Several files, or a zip archive of them, are joined into one table.
    value : str, optional
        The column of values, if several could be.
    kind : {"rate", "qx", "prob"}, optional
        Hazards, probabilities of dying, or of surviving; if the column's name does not say.
    per : {"year", "day", "band"}, optional
        What each value covers; by default, what the name says, or else a year.
    year : float, optional
        The calendar year of a table that gives none.
    strata : dict, optional
        Labels that hold for the whole file, as in ``{"sex": "female"}``.
    name : str, optional
        The one sheet of a workbook, or object of an R file, to read.
    encoding : str, optional
        Needed only for a code page other than Windows-1252.
    scale : float, optional
        How many people each value is for, such as 1000, if the column's name does not say.
    columns : dict, optional
        The headers of the axes, if their cells do not tell them: ``{"age": "Dob"}``.
        The others are ``"year"`` and ``"sex"``.
    decimal : {".", ","}, optional
        The decimal mark. Needed only for counts such as 1,234, if no other number settles it.

    Returns
    -------
    RateTable

    Notes
    -----
    Long tables, wide ones, blocks below each other and a sheet for each year or sex are all read by
    these rules:

    - Ages are the column headed ``age``, or else the one that counts up, with any header or none:
      ``70``, ``70 Jahre``, ``70-71``, ``100 and over``. It may be repeated beside each sex, or run
      across the top.
    - Sex and year come from a column, a header row, a line above a block, a title or a sheet's
      name, in the main European languages. Both sexes together are left out where they are given
      separately. Dates of publication do not count, and a title with two years is refused.
    - Any other column that tells rows apart is a stratum. Where ages and years have English
      headers, or ones named in `columns`, the others keep their names and labels.
    - Flags, rows of units, footers and sheets of notes are passed over. A row with a value but no
      age is refused.
    - One period alone, or overlapping ones (``2016/18``), stand for their middle year. Periods that
      follow one another (``2000-2005``, ``2005-2010``) cover their own years; in separate files,
      only those of five years or more. Periods with years between them start at their first year,
      or their middle one if written with a slash.

    The measure is named by a header, a column of measures or a title. In order of preference:

    - ``mx``, ``m(x)``, ``nMx``, ``rate``, ``hazard`` or ``death rate`` is a hazard; ``qx``,
      ``q(x)``, ``nqx``, ``q(x,n)`` or ``death probability`` a probability of dying; and ``px``,
      ``p(x)``, ``prob`` or ``survival probability`` one of surviving. In an abridged table ``nqx``
      comes first, with ``nMx`` for the open last band. A name with ``daily`` or ``per day`` is per
      day.
    - Symbols among other words, and the names in other languages; there ``qx`` comes first. Case
      matters: ``L(x)`` is not ``l(x)``, and beside ``q(x)``, ``M(x)`` counts only if it gives about
      the same hazard.
    - Deaths over population, or the fall in log ``lx``.

    Where a table has ``lx`` or ``dx``, the column must give their hazard, to a median of 15% at old
    ages. That settles whether it is per 1,000, and per year or band. A column that disagrees gives
    a warning, and yields to one that agrees; one with an unknown name is taken if it agrees to
    0.3%. Values over 20 times too low or 30 times too high for adults are refused, and adults'
    rates that fall with age give a warning.

    Some sources are special:

    - HMD: without its title, the sex comes from the file's name or from `strata`. Counts and cohort
      tables are refused. From a country's archive, the 1x1 life tables are taken.
    - Stata, with ``_year`` and ``_age``: ``prob`` comes first. Without labels, sex 1 is male.
    - R: rates are per day, with axes in any order and dates from 1960 or 1970. An old table's
      ``factor`` is interpolated, as in R.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rates.csv")
    ...     _ = path.write_text("Year;Age;Male qx;Female qx\\n2000;70;0,04;0,02")
    ...     read_rate_table(path)
    RateTable(age: 70 to 70+ (1); year: 2000 to 2000 (1); sex: 'female', 'male')
    """
    check_choice(kind, "kind", (None, "rate", "qx", "prob"))
    check_choice(per, "per", (None, "year", "day", "band"))
    check_choice(decimal, "decimal", (None, ".", ","))
    for axis in columns or {}:
        check_choice(axis, "Each key of columns", ("age", "year", "sex"))
    if scale is not None and not scale >= 1:
        raise InputError(f"A scale of {scale} is no number of people.", "Check {scale}.", "scale")
    options = TableOptions(
        value, kind, per, scale, decimal, year, strata or {}, name, encoding, columns or {}
    )
    paths = [path_or_paths] if isinstance(path_or_paths, str | os.PathLike) else path_or_paths
    files = [file for path in paths for file in read_path(path, options)]
    if not files:
        raise InputError("Give at least one file.")
    return join_files(files, list(options.strata))


def read_path(path: PathLike, options: TableOptions) -> list[FileRates]:
    """Read a file, or each member of an archive, with the user's `strata` added."""
    source = open_file(path, TABLE_LIMIT)
    with reading(source.name):
        is_archive = source.format == "zip"
        sources = (
            hmd.choose_members(archive_members(source, TABLE_LIMIT)) if is_archive else [source]
        )
    files = []
    for each in sources:
        with reading(each.name):
            file = read_file_rates(each, options)
            for axis in options.strata:
                if axis in file.frame:
                    raise InputError(
                        f"It gives its own {axis!r}. Use the table's `select` instead."
                    )
            files.append(file._replace(frame=file.frame.assign(**options.strata)))
    return files


def join_files(files: list[FileRates], axes: list[str]) -> RateTable:
    """Return one table of all the `files`. The `axes` are strata even if they have one level."""
    with reading(", ".join(file.name for file in files[:3])):
        frames = with_standard_sexes([f.frame for f in files], [f.is_exact for f in files])
        files = [file._replace(frame=frame) for file, frame in zip(files, frames, strict=True)]
        strata = find_strata([f.frame for f in files if len(f.frame) and not f.is_exact], axes)

        # A file's one period stands for its middle year, unless the files' long periods follow on.
        periods = [period for file in files for period in file.periods.values()]
        consecutive = are_consecutive(periods)
        if consecutive and all(period.last - period.first >= 4 for period in periods):
            files = list(map(_from_first_years, files))

        tables, lines = [], []
        for file in files:
            if file.is_exact:
                table = RateTable.from_frame(file.frame)
            elif len(file.frame):
                frame = file.frame[["age", "year", *strata, "rate"]]
                table = filled_table(frame, file.name, anywhere=file.is_hmd)
            else:
                lines.append(f"{file.name}: left out, as it is of both sexes together.")
                continue
            tables.append(table)
            lines.append(f"{file.name}: {file.description}; {_extent(table, file.periods)}.")
        table = tables[0] if len(tables) == 1 else RateTable.concat(tables)
    return with_provenance(table, Provenance("\n".join(lines), covers_every_year=consecutive))


def _from_first_years(file: FileRates) -> FileRates:
    """Return the file with each period's rates starting at the period's first year."""
    if not file.periods:
        return file
    first_years = {year: period.first for year, period in file.periods.items()}
    frame = file.frame.assign(year=file.frame["year"].map(first_years))
    return file._replace(frame=frame, periods={p.first: p for p in file.periods.values()})


def _extent(table: RateTable, periods: Mapping[float, YearRange]) -> str:
    """Describe the sexes and the years of one file's table."""

    def describe(start: float) -> str:
        first, last = periods.get(start, (start, start))
        if first == last:
            return f"{start:g}"
        role = "from" if start == first else "as"
        return f"{first:g}-{last:g} ({role} {start:g})"

    sexes = " and ".join(map(str, table.strata.get("sex", ()))) or "no sex"
    years = " to ".join(map(describe, sorted({table.years[0], table.years[-1]})))
    return f"{sexes}; {years}"
