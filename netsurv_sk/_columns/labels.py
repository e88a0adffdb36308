"""Matching the labels in a cohort's column to the levels of a rate table's stratum."""

from collections.abc import Hashable, Sequence
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import reject, reject_missing
from netsurv_sk._core.arrays import Ints
from netsurv_sk._core.errors import listing

# How files write a missing value, in lower case.
UNKNOWN = ("", ".", "..", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat")
SEXES = {
    **dict.fromkeys(["m", "male", "males", "man", "men", "boy", "boys"], "male"),
    **dict.fromkeys(["f", "female", "females", "woman", "women", "girl", "girls"], "female"),
}
# The words for each sex in other European languages.
FOREIGN_SEXES = {
    word: sex
    for sex, known in {
        "male": "männer männlich männliche männliches maenner maennlich mann homme hommes masculin "
        "hombre hombres varones masculino maschi maschio uomini homens mannen män mænd menn karlar "
        "miehet mies mężczyźni mężczyzn mężcz muži moški férfi férfiak bărbați мужчины άνδρες",
        "female": "frauen frau weiblich weibliche weibliches femme femmes féminin feminin mujer "
        "mujeres femenino feminino femmine femmina donne mulheres vrouwen vrouw kvinnor kvinna "
        "kvinder kvinde kvinner kvinne konur naiset nainen kobiety kobiet ženy ženske nő nők femei "
        "женщины γυναίκες",
    }.items()
    for word in known.casefold().split()
}
SEX_CODES_ADVICE = (
    "Numeric codes for sex differ between registries and are never guessed: "
    "{sex_codes:use, for example, `.map({1: 'male', 2: 'female'})`}."
)


def is_sex(axis: str) -> bool:
    """Whether an axis of a rate table is sex, whose labels have many spellings."""
    return axis.casefold() in ("sex", "gender")


def normalized_label(axis: str, label: Any) -> Hashable:
    """Return a label in a form that ignores its case, its padding and its type of number.

    On the axis of sex, any English spelling becomes "male" or "female".
    """
    text = normalize("NFKC", str(label)).strip().casefold()
    try:
        number = float(text)
    except ValueError:
        return SEXES.get(text, text) if is_sex(axis) else text
    return number if np.isfinite(number) else text


def match_levels(column: pd.Series, axis: str, levels: Sequence[Any]) -> Ints:
    """Return each row's position among the `levels` of a rate table's `axis`, as int32.

    A label that is no level is matched by its meaning, if that fits one level alone.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, labels = column.array.codes, column.dtype.categories
    else:
        codes, labels = pd.factorize(column)
    if (codes < 0).any():
        reject_missing(column)
    by_label = {level: position for position, level in enumerate(levels)}
    found = [by_label.get(label, -1) for label in labels.tolist()]
    if -1 not in found:
        return np.array(found, dtype=np.int32).take(codes)

    def meaning(label: Any) -> Hashable:
        normalized = normalized_label(axis, label)
        return FOREIGN_SEXES.get(str(normalized), normalized) if is_sex(axis) else normalized

    meanings = [meaning(level) for level in levels]
    by_meaning = {each: k for k, each in enumerate(meanings) if meanings.count(each) == 1}
    found = [by_label.get(label, by_meaning.get(meaning(label), -1)) for label in labels]
    positions = np.array(found, dtype=np.int32).take(codes)
    remedy = f"The table's {axis!r} is one of {listing(levels)}: recode the column to these."
    advice = SEX_CODES_ADVICE if is_sex(axis) else ""
    reject(positions < 0, column, "is not in the rate table", remedy, advice)
    return positions
