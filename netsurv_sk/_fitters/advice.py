"""A curve's notes, in the user's terms."""

import numpy as np
import pandas as pd

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.errors import listing
from netsurv_sk._core.units import PER_YEAR
from netsurv_sk._curves.curve import Note
from netsurv_sk._intake.limits import Limits
from netsurv_sk._methods.method import Method

AGE_STEP, YOUNGEST_LIMIT = 5, 60  # years


def carriers(note: Note, index: pd.Index) -> str:
    """The note's text, with the patients that it is about."""
    if not note.carriers:
        return note.text
    who = ", ".join(
        f"row {listing([index[row]])} (then aged {age:.0f})" for row, age in note.carriers
    )
    return f"{note.text} Its tail is carried by {who}."


def mending_age(notes: list[Note], method: Method, cohort: Cohort) -> str:
    """Advice on the highest round `max_age` at which a new fit no longer runs away."""
    ages = [age for note in notes for _, age in note.carriers]
    if not ages:
        return ""
    # A carrier was already heavy some years before the curve took off.
    highest = int(min(ages) - 2) // AGE_STEP * AGE_STEP
    for years in range(highest, YOUNGEST_LIMIT - 1, -AGE_STEP):
        age = years * PER_YEAR[cohort.population.age_unit]
        try:
            curve = method.curve(Limits(age).censor(cohort).observed(), np.empty(0))
        except ValueError:  # too few are left
            break
        if not any(note.carriers for note in curve.all_notes()):
            return f"Censoring with {{max_age:max_age}}={age:g} mends it."
    return "No {max_age} mends it: use the earlier part, and check that the rate table suits them."
