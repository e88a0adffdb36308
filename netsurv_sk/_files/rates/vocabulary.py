"""What the words in a life table's headers and cells mean."""

import re
from typing import Any, NamedTuple

from netsurv_sk._columns.labels import SEXES

TOTAL = "total"
SEX_WORDS = SEXES | dict.fromkeys(["total", "both", "both_sexes", "persons", "all", "btsx"], TOTAL)
AXIS_NAMES = {
    "age": r"x|(attained_|exact_)?age(_?(x|group|grp|band|start|years?|in_years))*|agegrp",
    "year": r"(calendar_?)?(years?|period)|yr|per|time_period",
    "sex": r"sex|gender",
    "indicator": r"indicator|measure|variable|indic_de",
}
MEASURES = {
    "nqx": ("qx", r"n_?q_?x"),
    "qx": ("qx", r"q_?x?|(death|dying)_prob(ability)?|prob(ability)?_of_(death|dying)|probdeath"),
    "prob": (
        "prob",
        r"prob|p_?x|surv(ival)?_prob(ability)?|prob(ability)?_of_surviv(al|ing)|probsurv",
    ),
    "rate": ("rate", r"n?_?m_?x|mu|haz(ard)?(_rate)?|((central_)?death_?|mortality_)?rates?"),
}
OTHER_COLUMNS = r"n?_?[adelt]_?x"  # the rest of a life table
REMARKS = r"unnamed.*|obs_(flag|status)|conf_status"
OF_COUNTS = r"population|deaths|exposures?|births"
COUNTS = {
    "survivors": r"l_?x|survivors",
    "deaths": r"(n_|number_of_)?deaths",
    "population": r"(mid_?year_|mean_|average_)?pop(ulation)?|exposures?|person_years|pyrs",
}
SCALE = re.compile(r"(?:^|_)(?:per_|x_?(?=1))?(10{1,2}_?000|1_?000)_?|_per_(thousand|mille)")


class Measure(NamedTuple):
    """A column's values: "rate", "qx" or "prob", and what they cover if the name says."""

    kind: str
    per: str | None
    scale: float = 1  # how many people each value is for


def words(cell: Any) -> str:
    """A header as lower-case words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", str(cell).casefold()))


def axis_of(name: str) -> str | None:
    """The axis that a header, in `words`, names."""
    return next((axis for axis, pattern in AXIS_NAMES.items() if re.fullmatch(pattern, name)), None)


def measure_of(name: str) -> Measure | None:
    """What a header, in `words`, says of its values."""
    per = "day" if re.search(r"(^|_)(per_day|daily)($|_)", name) else None
    scale = scale_of(name)
    name = re.sub(
        rf"(?:{SCALE.pattern})(people|persons|population|person_years)?", "_", name
    ).strip("_")
    name = re.sub(r"(^|_)(per_(day|year)|daily|annual|yearly)($|_)", "", name)
    # WHO spells it out after the symbol.
    symbol = name.partition("_")[0] if re.match(r"n[mq]x_", name) else name
    if spelt := re.fullmatch(r"(?:age_specific_death|probability_of)_\w+_([mqp]x)", name):
        symbol = spelt[1]  # and Eurostat before it
    for key, (kind, pattern) in MEASURES.items():
        if re.fullmatch(pattern, symbol):
            return Measure(kind, "band" if key == "nqx" else per, scale)
    return None


def scale_of(name: str) -> int:
    """The 1,000 of "per 1,000" or "1000 qx", in `words`; else 1."""
    found = SCALE.search(name)
    return int(found[1] or 1000) if found else 1


def is_count(name: str) -> bool:
    return any(re.fullmatch(pattern, name) for pattern in COUNTS.values())


def sex_in(title: str) -> str | None:
    """The one sex that a title names."""
    named = {SEX_WORDS[word] for word in words(title).split("_") if word[1:] and word in SEX_WORDS}
    return named.pop() if named in ({"male"}, {"female"}) else None


def parse_age(cell: str) -> float | None:
    """Where an age such as 5, "1-4 years", "<1", "110+" or Eurostat's "Y_GE85" starts."""
    text = cell.casefold().replace(",", ".").replace("y_lt", "<").replace("y_ge", "")
    if re.fullmatch(r"(<|under|less than) ?\d+( ?(years?|yrs?))?", text):
        return 0.0
    if re.fullmatch(r"\d(\.\d+)?e\+0*[012]", text):
        return float(text)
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
