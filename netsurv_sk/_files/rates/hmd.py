"""What is special to the files of the Human Mortality Database (HMD)."""

import re
from pathlib import Path

import pandas as pd

from netsurv_sk._core.errors import InputError
from netsurv_sk._files.rates.options import TableOptions
from netsurv_sk._files.rates.titles import with_labels
from netsurv_sk._files.rates.vocabulary import COUNT_WORDS, MEASURE, TOTAL
from netsurv_sk._files.source import Source

RIGHT_FILES = "Use Mx_1x1.txt (death rates), or fltper_1x1.txt with mltper_1x1.txt (life tables)."
# HMD's two headers, in lower case. The second is that of its death rates, and of its counts too.
LIFE_TABLE_HEADER = ["year", "age", "mx", "qx", "ax", "lx", "dx", "lx", "tx", "ex"]
RATES_HEADER = ["year", "age", "female", "male", "total"]
SEX_IN_FILE_NAME = {"f": "female", "m": "male", "b": TOTAL}


def choose_members(members: list[Source]) -> list[Source]:
    """Return the files of an archive to read. HMD's holds the same rates many times over."""

    def name_of(member: Source) -> str:
        return Path(member.name).name.casefold()

    for pattern in (r"[fm]ltper_1x1", r"(?<!c)mx_1x1"):
        found = [member for member in members if re.search(pattern, name_of(member))]
        if found:
            return found
    return [member for member in members if "metadata" not in name_of(member)] or members


def split_rows(text: str) -> list[list[str]] | None:
    """Return the cells of a file in HMD's layout, with a title as one cell; None for any other."""
    lines = text.split("\n")
    for position, line in enumerate(lines[:10]):
        if line.casefold().split() in (LIFE_TABLE_HEADER, RATES_HEADER):
            titles = [[title.strip()] for title in lines[:position]]
            return titles + [row.split() for row in lines[position:]]
    # With the header gone too, only its open last age and its width mark it as HMD's.
    rows = [line.split() for line in lines]
    widths = {len(row) for row in rows if row}
    for header in (LIFE_TABLE_HEADER, RATES_HEADER):
        if widths == {len(header)} and any(row[1:2] == ["110+"] for row in rows):
            return [header, *rows]
    return None


def is_hmd(rows: list[list[str]]) -> bool:
    """Whether the columns are HMD's, in whatever format they were saved."""
    headers = ([cell.casefold() for cell in row if cell] for row in rows[:10])
    return any(header in (LIFE_TABLE_HEADER, RATES_HEADER) for header in headers)


def with_title(long: pd.DataFrame, title: str, file: str, options: TableOptions) -> pd.DataFrame:
    """Add what HMD's `title`, or else the name of the `file`, says to a sheet in long form.

    The `options` are the user's, whose `strata` give labels that the file lacks.
    """
    labels = _country_and_sex(title, file)
    long = with_labels(long, labels, options)
    if "sex" not in long and "sex" not in options.strata:
        # The second argument is the advice, in which {strata:words} is what Python users are told.
        raise InputError(
            "Neither a title nor the file's name says which sex this life table is for. Keep "
            "HMD's name",
            "(fltper, mltper or bltper){strata:, or give `strata`, as {'sex': 'female'}}.",
            "strata",
        )
    # HMD's headers Female, Male and Total name no measure, and hold death rates or counts. Counts
    # that say what they are have been refused; any others will be, as implausibly high rates.
    is_surely_hmd = bool(labels) or (long["age"] == "110+").any()
    if options.kind is None and is_surely_hmd:
        return long.replace({MEASURE: {"": "mx"}})
    return long


def _country_and_sex(title: str, file: str) -> dict[str, str]:
    """Return the labels that the title or the name gives. Counts and cohort tables are refused."""
    name = Path(file).name.casefold()
    title = title.partition("Last modified")[0].strip()
    of_rates = re.search(r"(?i)(.*?),?\s*(life tables|death rates)", title)
    counts_in_title = re.search(rf"(?i),\s*({COUNT_WORDS})\b[^,]*(\(|$)", title)
    counts_in_name = re.search(rf"(^|[\W_])({COUNT_WORDS})", name)
    if not of_rates and (counts_in_title or counts_in_name):
        raise InputError(f"It holds counts, not rates ({title or 'by its name'}). {RIGHT_FILES}")
    if "(cohort" in title.casefold() or re.search(r"ltcoh|cmx_", name):
        raise InputError(f"It is by birth cohort, not calendar period. {RIGHT_FILES}")

    labels = {}
    if of_rates and of_rates[1]:
        labels["country"] = of_rates[1].strip()
    sex_in_title = re.search(r"(?i)\),?\s*(female|male|total)", title)
    sex_in_name = re.search(r"([fmb])ltper", name)
    if sex_in_title:
        labels["sex"] = sex_in_title[1].casefold()
    elif sex_in_name:
        labels["sex"] = SEX_IN_FILE_NAME[sex_in_name[1]]
    return labels
