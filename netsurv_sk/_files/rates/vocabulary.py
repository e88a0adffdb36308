"""What the words in a life table's headers and cells mean, in the main European languages.

A life table has *axes* (age, year, sex) and one or more *measures* of mortality. We can use three
kinds of measure: "rate" is a hazard or central death rate m(x), "qx" the probability of dying
q(x), and "prob" the probability of surviving p(x). Most patterns here match a header after `words`
has put it in lower case, with underscores between its words.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from netsurv_sk._columns.labels import FOREIGN_SEXES, SEXES

# In long form, these columns hold each value and the header that it stood under. No cleaned header
# of a user's is likely to have such a name.
VALUE, MEASURE = "#value", "#measure"

TOTAL = "total"  # our label for both sexes together
SEX_WORDS = SEXES | dict.fromkeys(["total", "both", "both_sexes", "persons", "all", "btsx"], TOTAL)
TOTAL_WORDS = (
    "total|both|persons|btsx|insgesamt|zusammen|gesamt|unisex|ensemble|deux|ambos|totale|totaal"
    "|totalt|begge|båda|i_alt|yhteensä|ogółem|razem|celkem|spolu|együtt"
)
# English headers that name an axis. An "indicator" column says which measure each row holds.
AXIS_NAMES = {
    "age": r"x|(attained_|exact_)?age(_?(x|group|grp|band|start|years?|in_years))*|agegrp",
    "year": r"(calendar_?)?(years?|period)|yr|per|time_period",
    "sex": r"sex|gender",
    "indicator": r"indicator|measure|variable|indic_de",
}
# Words that only hint at an axis, so that the cells below must bear them out. They are those of
# several languages, and those that statistical offices use in their downloads.
AXIS_HINTS = {
    "age": r"[aâ]ges?|alter\w*|edad|et[aà]|idade|leeftijd|[aå]lder|aldur|ikä|wiek|v[eě]k|életkor",
    "year": r"years?|time|p[eé]riod[oe]?[ns]?|jahre?|année|año|anno|ano|jaar|år|vuosi|rok",
    "sex": r"sex[eo]?s?|gender|geschlecht|sesso|geslacht|kön|køn|kjønn|sukupuoli|płeć|pohlaví",
    "indicator": r"element|indicator|measure|funciones",
}
# The usual names of the measures: the pattern, the kind, and whether it covers a whole age band.
MEASURE_NAMES = (
    (r"n_?q_?x", "qx", True),
    (r"q_?x?|(death|dying)_prob(ability)?|prob(ability)?_of_(death|dying)|probdeath", "qx", False),
    (
        r"prob|p_?x|surv(ival)?_prob(ability)?|prob(ability)?_of_surviv(al|ing)|probsurv",
        "prob",
        False,
    ),
    (r"n?_?m_?x|mu|haz(ard)?(_rate)?|((central_)?death_?|mortality_)?rates?", "rate", False),
)
# Phrases for the measures, without blanks or hyphens, since narrow headers break their words.
MEASURE_PHRASES = {
    "qx": r"(probabilit(y|ies)|risks?)of(death|dying)|death(probabilit|risk)|sterftekans"
    r"|sterbewahrscheinlichkeit|quo[tc]ient(s|es?)?demortali|(riesgo|probabili\w+)d[ei]m(o|ue)rte"
    r"|probabilités?dedécès|dödsrisk|dødssannsynlig|dødshyppig|kuolemanvaara"
    r"|prawdopodobieństwozgonu|pravděpodobnostúmrtí",
    "rate": r"(death|mortality)rate|sterbe(rate|ziffer)|(taux|ta[sx]as?|tass[oi])d[ei]mortali",
}
# An actuarial symbol in a header as it was written: qx, nqx, q_x, q(x) or q(x, n).
SYMBOL = re.compile(
    r"(?<![^\W_])(?P<prefix>[n1]_?)?(?P<letter>[qQpPmMlLdDeETaAN])"
    r"(?:_?(?P<subscript>[xX])|[ _]?\((?P<argument>[xX])(?P<width>, ?n)?[^()]*\))(?![^\W_])"
)
KIND_OF_SYMBOL = {"q": "qx", "p": "prob", "m": "rate"}
# Words of a column that gives a measure's uncertainty. "m.e." is short for "margin of error".
UNCERTAINTY_WORDS = r"margin|marge|m_e|errors?|s[ed]|std|lower|upper|ci|var(iance)?"
# Words of any column that is derived from a measure, and is not the measure itself.
DERIVED_WORDS = (
    rf"{UNCERTAINTY_WORDS}|log|ln|cum\w*|within"
    r"|([2-9]|\d\d)_years?|five|infant|excess|standardi[sz]ed"
)
OTHER_SYMBOLS = r"n?_?[adelt]_?x"  # the rest of a life table: ax, dx, ex, lx, Lx and Tx
REMARK_HEADERS = r"unnamed.*|obs_(flag|status)|conf_status"
VALUE_HEADERS = r"(obs_)?value|wert|valeur|valore?"  # which do not say what the values are
COUNT_WORDS = r"population|deaths|exposures?|births"
COUNT_NAMES = {
    "survivors": r"l_?x|survivors|supervivientes|survivants|sopravviventi|überlebende",
    "deaths": r"(n_|number_of_)?deaths",
    "population": r"(mid_?year_|mean_|average_)?pop(ulation)?|exposures?|person_years|pyrs",
}
# How many people a value is for, in digits as in "per 1,000", "x100 000" and "1000qx", or else in
# words as in "pour mille" and "per million". Neither may be the start of a longer number or word.
SCALE = re.compile(
    r"(?:^|_)(?:per_|x_?(?=1))?(?P<digits>10{0,2}(?:_?000)+)(?!\d)_?"
    r"|_(?:per|pour|por|pro)_?"
    r"(?:(?P<million>mill?i?[oó]n[a-z]*|milh[aã]o|miljoen)|thousands?|mill?e?)(?![^\W_])"
)
# An age or an age band, whose start is the one group, followed by words such as "years and over".
AGE = re.compile(
    r"(?:(?:age[ds]?|de|≥|>=) ?|y)?(\d{1,3}(?:\.\d+)?)(?: ?(?:[-–—]|to|bis|à|a|tot) ?\d+)?"
    r"(?: ?(?:\+|\*|\(\w\)|\.|years?|yrs?|old|jahre?|ans?|a[ñn]os?|ann[io]|jaar|år|ára?|lata?|roky?"
    r"|let|vuotta|év|and|or|&|und|oder|et|ou|y|e|o|of|en|og|och|eller|i|a|over|older|above|more"
    r"|mehr|älter|plus|más|mais|più|oltre|ouder|meer|över|äldre|derover|więcej|více)){0,6}"
)
# The band that starts at birth, written as "under 1 year".
FIRST_AGE_BAND = r"(<|under|less than|unter|moins d[e']|menos de|menores de) ?\d+( ?[^\W\d]+)?"
# The initials of male and female that languages use together.
SEX_INITIALS = ("mf", "hf", "hm", "mw", "mv", "mk", "mž")


class MortalityMeasure(NamedTuple):
    """What a column's values are."""

    kind: str  # "rate", "qx" or "prob"
    per: str | None  # "year", "day" or "band"; None if nothing says so, which means a year
    scale: float = 1  # how many people each value is for


def words(cell: Any) -> str:
    """Return a header as lower-case words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", str(cell).casefold().replace("‰", " per 1000")))


def has_word(text: str, pattern: str) -> bool:
    """Whether `pattern` matches one or more whole words of `text`."""
    return re.search(rf"(^|_)({pattern})(_|$)", words(text)) is not None


# Axes


def axis_of(header: str) -> str | None:
    """Return the axis that a header names, in English and in full."""
    name = words(header)
    return next((axis for axis, pattern in AXIS_NAMES.items() if re.fullmatch(pattern, name)), None)


def hinted_axis(header: str) -> str | None:
    """Return the axis that a header names, or that its first two words hint at in any language."""
    named = axis_of(header)
    if named:
        return named
    for word in words(header).split("_")[:2]:
        for axis, pattern in AXIS_HINTS.items():
            if re.fullmatch(pattern, word):
                return axis
    return None


def parse_age(cell: str) -> float | None:
    """Return where an age such as 5, "1-4 years", "<1", "70 Jahre" or Eurostat's Y_GE85 starts."""
    text = cell.casefold().replace(",", ".").replace("y_lt", "<").replace("y_ge", "")
    # Printed tables lead the eye from an age to its values with a row of dots.
    text = re.sub(r"(?: ?[.…]){2,}$", "", " ".join(text[:200].split()))
    if re.fullmatch(FIRST_AGE_BAND, text):
        return 0.0
    if re.fullmatch(r"\d(\.\d+)?e\+0*[012]", text):  # as R may write 100
        return float(text)
    found = AGE.fullmatch(text)
    return float(found[1]) if found else None


def sex_in(text: str) -> str | None:
    """Return the sex that a title or label names in any language, or `TOTAL` for both."""
    parts = words(text).replace("isle_of_man", "").split("_")
    sexes = {SEXES.get(word) or FOREIGN_SEXES.get(word) for word in parts if len(word) > 1} - {None}
    if len(sexes) == 1:
        return sexes.pop()
    return TOTAL if sexes or has_word(text, TOTAL_WORDS) or parts == ["all"] else None


def sexes_of_initials(labels: Iterable[str]) -> dict[str, str]:
    """Return what the initials among `labels` stand for. Beside H, for example, M is "mujer"."""
    letters = {words(label) for label in labels}
    male, female = next((tuple(p) for p in SEX_INITIALS if set(p) <= letters), ("m", "f"))
    return {male: "male", female: "female"}


# Measures


def symbol_of(header: str) -> str:
    """Return the letter of the one symbol in a header such as "Survivors [l(x)]", or else "".

    The letter keeps its case, since Lx is not lx, unless the whole symbol is in capitals.
    """
    letters = set()
    for found in SYMBOL.finditer(header):
        in_capitals = "X" in (found["subscript"], found["argument"])
        letters.add(found["letter"].lower() if in_capitals else found["letter"])
    return letters.pop() if len(letters) == 1 and not has_word(header, DERIVED_WORDS) else ""


def measure_by_name(header: str) -> MortalityMeasure | None:
    """Return the measure of a header that is one of the usual names, with at most its units."""
    name = re.sub(
        rf"(?:{SCALE.pattern})(people|persons|population|person_years)?", "_", words(header)
    )
    name = re.sub(r"(^|_)(per_(day|year)|daily|annual|yearly)($|_)", "", name.strip("_"))
    # Eurostat spells the measure out before its symbol, and the WHO after it.
    spelt_out = re.fullmatch(r"(?:age_specific_death|probability_of)_\w+_([mqp]x)", name)
    if spelt_out:
        name = spelt_out[1]
    elif re.match(r"n[mq]x_", name) and not has_word(name, UNCERTAINTY_WORDS):
        name = name.partition("_")[0]
    for pattern, kind, covers_band in MEASURE_NAMES:
        if re.fullmatch(pattern, name):
            return _with_units(kind, header, covers_band)
    return None


@lru_cache(1024)
def measure_of(header: str) -> MortalityMeasure | None:
    """Return the measure that a header gives by its name, or by a symbol or phrase within it."""
    named = measure_by_name(header)
    if named:
        return named
    letter = symbol_of(header).lower()
    if letter:
        if letter not in KIND_OF_SYMBOL:
            return None
        # A probability such as nqx covers its whole band, but a rate is per year in any band.
        has_width = any(m["width"] or m["prefix"] in ("n", "n_") for m in SYMBOL.finditer(header))
        return _with_units(KIND_OF_SYMBOL[letter], header, covers_band=has_width and letter != "m")
    joined = words(header).replace("_", "")
    kinds = [kind for kind, pattern in MEASURE_PHRASES.items() if re.search(pattern, joined)]
    if len(kinds) == 1 and not has_word(header, DERIVED_WORDS):
        return _with_units(kinds[0], header, covers_band=False)
    return None


def _with_units(kind: str, header: str, covers_band: bool) -> MortalityMeasure:
    """Return a measure of this `kind`, with the period and the scale that the header states."""
    per = None
    if covers_band:
        per = "band"
    elif has_word(header, "per_day|daily"):
        per = "day"
    return MortalityMeasure(kind, per, scale_of(header))


def scale_of(header: str) -> int:
    """Return the 1,000 of "per 1,000" or "1000 qx", and 1 for a header with no such number."""
    found = SCALE.search(words(header))
    if not found:
        return 1
    if found["digits"]:
        return int(found["digits"].replace("_", ""))
    return 1_000_000 if found["million"] else 1000


def count_of(header: str) -> str | None:
    """Return "survivors", "deaths" or "population" if the header names such a count."""
    letter = symbol_of(header)
    if letter:  # "Deaths (dx)" are those of the table's imaginary cohort, and were not observed
        return "survivors" if letter == "l" else None
    name = words(header)
    return next((kind for kind, each in COUNT_NAMES.items() if re.fullmatch(each, name)), None)


def is_other_symbol(header: str) -> bool:
    """Whether the header is one of a life table's columns that hold no rate, such as ex."""
    return re.fullmatch(OTHER_SYMBOLS, words(header)) is not None


def is_generic(header: str) -> bool:
    """Whether the header is empty, or says no more than "value"."""
    return re.fullmatch(f"{VALUE_HEADERS}|", words(header)) is not None
