"""What the words in a life table's headers and cells mean."""

import re
from typing import Any, NamedTuple

from netsurv_sk._columns.labels import SEXES

TOTAL = "total"
SEX_WORDS = SEXES | dict.fromkeys(["total", "both", "both_sexes", "persons", "all", "btsx"], TOTAL)
AXIS_NAMES = {
    "age": r"x|(attained_|exact_)?age(_?(x|group|grp|band|start|years?|in_years))*|agegrp",
    "year": r"(calendar_?)?(years?|period)|yr|per",
    "sex": r"sex|gender",
    "indicator": r"indicator|measure|variable",
}
MEASURES = {
    "nqx": ("qx", r"n_?q_?x"),
    "qx": ("qx", r"q_?x?|(death|dying)_prob(ability)?|prob(ability)?_of_(death|dying)"),
    "prob": ("prob", r"prob|p_?x|surv(ival)?_prob(ability)?|prob(ability)?_of_surviv(al|ing)"),
    "rate": ("rate", r"n?_?m_?x|mu|haz(ard)?(_rate)?|((central_)?death_|mortality_)?rates?"),
}
OTHER_COLUMNS = r"n?_?[adelt]_?x"  # the rest of a life table
OF_COUNTS = r"population|deaths|exposures?|births"


class Measure(NamedTuple):
    """A column's values: "rate", "qx" or "prob", and what they cover if the name says."""

    kind: str
    per: str | None


def words(cell: Any) -> str:
    """A header as lower-case words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", str(cell).casefold()))


def axis_of(name: str) -> str | None:
    """The axis that a header, in `words`, names."""
    return next((axis for axis, pattern in AXIS_NAMES.items() if re.fullmatch(pattern, name)), None)


def measure_of(name: str) -> Measure | None:
    """What a header, in `words`, says of its values."""
    per = "day" if re.search(r"(^|_)(per_day|daily)($|_)", name) else None
    name = re.sub(r"(^|_)(per_(day|year)|daily|annual|yearly)($|_)", "", name)
    # WHO spells it out after the symbol.
    symbol = name.partition("_")[0] if re.match(r"n[mq]x_", name) else name
    for key, (kind, pattern) in MEASURES.items():
        if re.fullmatch(pattern, symbol):
            return Measure(kind, "band" if key == "nqx" else per)
    return None


def parse_age(cell: str) -> float | None:
    """Where an age such as 5, "1-4 years", "<1" or "110+" starts."""
    text = cell.casefold().replace(",", ".")
    if re.fullmatch(r"(<|under|less than) ?\d+( ?(years?|yrs?))?", text):
        return 0.0
    tail = r"( ?([-–]|to) ?\d+)? ?(years?|yrs?)? ?(\+|(and|or|&) (over|older|above))? ?(years?)?"
    found = re.fullmatch(rf"y?(\d{{1,3}}(\.\d+)?){tail}", " ".join(text.split()))
    return float(found[1]) if found else None


def parse_years(cell: str) -> tuple[float, float] | None:
    """The first and last of a year such as 1995, "X1995" or "2017-2019"."""
    found = re.fullmatch(
        r"[xy]?((?:1[789]|2[01])\d\d(?:\.\d+)?)(?: ?(?:[-–_]|to) ?(\d{4})|-01-01 00:00:00)?",
        cell.casefold().replace(",", "."),
    )
    return (float(found[1]), float(found[2] or found[1])) if found else None
