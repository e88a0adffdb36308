"""The sex, year and measure that a table's columns leave to its titles, its sheets or the user.

`read_titles` notes what the lines above each block say. The functions that start with `with_` then
settle each matter for one sheet, which they take and return in long form.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.errors import InputError
from netsurv_sk._files.rates.options import TableOptions
from netsurv_sk._files.rates.periods import parse_years, years_in
from netsurv_sk._files.rates.vocabulary import (
    MEASURE,
    SEX_WORDS,
    TOTAL,
    has_word,
    is_generic,
    measure_of,
    sex_in,
    symbol_of,
    words,
)

# The columns of the long form that hold what the titles say.
TITLE_SEX, TITLE_YEAR, TITLE_MEASURE = "#sex", "#year", "#subject"
TITLE_COLUMNS = [TITLE_SEX, TITLE_YEAR, TITLE_MEASURE]
OR = " or "  # joins the years of a title that names several
TABLE_WORDS = r"tables?|\w*taf(el|eln|els)|\w*tabell\w*|tabla\w*|tavol\w|tábua|tabli\w+"


def read_titles(blocks: Sequence[list[str]]) -> pd.DataFrame:
    """Return a row of `TITLE_COLUMNS` for the lines above each block.

    What a block's lines do not say stays as it was in the block before.
    """
    rows = [
        (_sex_in_lines(lines, len(blocks) > 1), _year_in_lines(lines), _measure_line(lines))
        for lines in blocks
    ]
    return pd.DataFrame(rows, columns=TITLE_COLUMNS, dtype="string").ffill().astype(object)


def _sex_in_lines(lines: list[str], several_blocks: bool) -> str | None:
    sexes = [sex for sex in map(sex_in, dict.fromkeys(lines)) if sex]
    if not sexes:
        return None
    if several_blocks:  # the nearest line is this block's own
        return sexes[-1]
    single_sexes = set(sexes) - {TOTAL}
    if len(single_sexes) > 1:  # as where "men and women" runs over two lines
        return None
    return single_sexes.pop() if single_sexes else TOTAL


def _year_in_lines(lines: list[str]) -> str | None:
    """Return a line that is a year, else the one year of the table's title, else all years."""
    bare_years = [line for line in lines if parse_years(line)]
    if bare_years:
        return bare_years[-1]
    in_title = years_in("\n".join(line for line in lines if has_word(line, TABLE_WORDS)))
    return OR.join(in_title if len(in_title) == 1 else years_in("\n".join(lines))) or None


def _measure_line(lines: list[str]) -> str | None:
    """Return the nearest line that names a measure or a symbol."""
    return next((line for line in reversed(lines) if measure_of(line) or symbol_of(line)), None)


def with_labels(long: pd.DataFrame, labels: dict[str, str], options: TableOptions) -> pd.DataFrame:
    """Add the sex or country that a title gives, unless the columns or the user give it."""
    users_sex = SEX_WORDS.get(words(options.strata.get("sex", "")))
    if users_sex and labels.get("sex", users_sex) != users_sex:
        raise InputError(f"Its title or name says {labels['sex']}, but `strata` says {users_sex}.")
    given = {*long.columns, *options.strata}
    return long.assign(**{axis: label for axis, label in labels.items() if axis not in given})


def with_sex(long: pd.DataFrame, sheet: str, options: TableOptions) -> pd.DataFrame:
    """Add the sex, if only the lines above the blocks or the name of the `sheet` give it."""
    if "sex" in long:
        return long
    in_titles = long[TITLE_SEX]
    if in_titles.nunique() > 1:
        reject(in_titles.isna(), long["age"], "has no sex above it", "Add one.")
        return long.assign(sex=in_titles)
    named = {*in_titles.dropna(), *filter(None, [sex_in(sheet)])}
    single_sexes = named - {TOTAL}
    if len(single_sexes) > 1:
        raise InputError(f"The sheet {sheet!r} has the other sex in its title. Correct one.")
    if single_sexes:
        return with_labels(long, {"sex": single_sexes.pop()}, options)
    if named and "sex" not in options.strata:
        return with_labels(long, {"sex": TOTAL}, options)
    return long


def with_measure(long: pd.DataFrame, sheet: str, options: TableOptions) -> pd.DataFrame:
    """Name the values whose header does not say what they are by their title, or their `sheet`."""
    in_titles = long[TITLE_MEASURE]
    if measure_of(sheet) or symbol_of(sheet):
        in_titles = in_titles.fillna(sheet)
    if options.value or (options.kind and in_titles.nunique() < 2):
        return long
    generic = [name for name in long[MEASURE].unique() if is_generic(name)]
    takes_title = long[MEASURE].isin(generic) & in_titles.notna()
    return long.assign(**{MEASURE: np.where(takes_title, in_titles, long[MEASURE])})


def with_year(long: pd.DataFrame, sheet: str, options: TableOptions) -> pd.DataFrame:
    """Add the year, if only the user, the name of the `sheet` or the titles give it."""
    in_titles = long[TITLE_YEAR]
    if options.year is not None:
        if "year" in long or in_titles.nunique() > 1:
            raise InputError("It gives its own years:", "leave out {year}.", "year")
        return long.assign(year=str(options.year))
    if "year" in long:
        return long
    in_sheet_name = years_in(sheet)
    if in_titles.nunique() < 2 and len(in_sheet_name) == 1:
        return long.assign(year=in_sheet_name[0])
    if in_titles.hasnans:
        place = f"The sheet {sheet!r}" if sheet else "It"
        raise InputError(
            f"{place} gives no calendar year in a column, a header or a title.",
            "Give the table's {year}, or name that column with {columns}.",
            "year",
        )
    for years in in_titles.unique():
        if OR in years:
            raise InputError(f"Its title may mean {years}.", "Give the table's {year}.", "year")
    return long.assign(year=in_titles)
