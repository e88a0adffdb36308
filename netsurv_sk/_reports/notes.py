"""What stands under a page's table: the key to its signs, and its rows' reasons."""

import re

import pandas as pd

from netsurv_sk._analyses.suppression import without_figures
from netsurv_sk._reports.contents import Contents

MOST_IN_FULL = 8
SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
ADVICE = "Use ", "To prevent this", "No `", "The earlier part"  # which is for the analyst
BAND = r"\d[\d.+-]*( to under [\d.]+)?( \(.*?\))?"
GENERAL = {
    rf"in the age band {BAND}(?=[ .,])": "in an age band",
    rf"^Age band {BAND}: ": "In an age band: ",
    r"\bNaN\b": "unknown",
}


def numbered(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Each row's marks, and the notes. Many reasons are told by their kinds, which are few."""
    reasons = list(table.get("reason", [""] * len(table)))
    in_full = len(set(reasons) - {""}) <= MOST_IN_FULL
    said = [[] if not text else [text] if in_full else _kinds(text) for text in reasons]
    notes = list(dict.fromkeys(text for own in said for text in own))
    numbers = [", ".join(map(str, sorted({notes.index(text) + 1 for text in own}))) for own in said]
    flags = table.get("unreliable", [False] * len(table))
    return ["†" * flag + own for flag, own in zip(flags, numbers, strict=True)], notes


def _kinds(reason: str) -> list[str]:
    sentences = SENTENCE_END.split(without_figures(reason))
    for pattern, words in GENERAL.items():
        sentences = [re.sub(pattern, words, sentence) for sentence in sentences]
    return [sentence for sentence in sentences if not sentence.startswith(ADVICE)]


def key(values: pd.DataFrame, shown: list[str], report: Contents) -> str:
    """For the signs among a table's `values`, and for numbers that look impossible."""
    some = values.reindex(columns=["approach", "unreliable", "net_survival", "crude_disease"])
    shown = [name for name in shown if name not in ("tau", "rate_factor", "sd")]  # may not apply
    fewer = "where fewer die than in the general population."
    found = {
        "* Period analysis.": some["approach"] == "period",
        "† Unreliable, by the rules under Methods.": some["unreliable"].eq(True),
        f"– {'Suppressed, or not' if report.least else 'Not'} estimated.": values[shown].isna(),
        f"Survival passes 100% {fewer}": some["net_survival"] > 1,
        f"The share who died of the disease is negative {fewer}": some["crude_disease"] < 0,
    }
    return " ".join(text for text, where in found.items() if where.any(axis=None))
