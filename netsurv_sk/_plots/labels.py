"""Groups and times in words, so that plots, reports and warnings name them alike."""

from collections.abc import Hashable, Sequence

import pandas as pd


def label_words(label: object) -> str:
    """Return a group's label as text: "(missing)" for none, and "2" for 2.0."""
    if pd.isna(label) is True:  # of a list it would be an array
        return "(missing)"
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def group_words(names: Sequence[Hashable], labels: object) -> str:
    """Return words like "site = Colon, sex = F".

    `labels` is a tuple with a label for each of the columns' `names`, or one column's label alone.
    """
    pairs = zip(names, labels if isinstance(labels, tuple) else [labels], strict=True)
    return ", ".join(f"{name} = {label_words(label)}" for name, label in pairs)


def time_words(time: float, unit: str | None) -> str:
    """Return words like "1 year" or "5 years", or "time 5" if the unit is unknown."""
    if unit is None:
        return f"time {time:.5g}"
    if time == 1:
        unit = unit.removesuffix("s")
    return f"{time:.5g} {unit}"
