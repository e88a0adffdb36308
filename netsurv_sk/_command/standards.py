"""A standard population from the user's own file."""

from pathlib import Path

import pandas as pd

from netsurv_sk._columns.checks import reject
from netsurv_sk._core.errors import InputError, listing
from netsurv_sk._files.cohorts.columns import CohortOptions
from netsurv_sk._files.cohorts.read import load_cohort
from netsurv_sk._files.rates.vocabulary import parse_age
from netsurv_sk._files.source import reading
from netsurv_sk._intake.standards import AGE, ICSS, standard_weights


class Standards(list[str]):
    """The choices of --standardize: a name, or any file."""

    def __contains__(self, value: object) -> bool:
        return value in ICSS or Path(str(value)).is_file()


def read_standard_file(path: str, options: CohortOptions, known: list[str]) -> pd.Series:
    """Weights, by age (as 15 or 15-44) and by any of the cohort's `known` columns."""
    frame = load_cohort(path, options).frame
    with reading(Path(path).name):
        named = [name for name in frame if "weight" in name]
        if frame.shape[1] == 2 and len(named) != 1:  # then the headers may be in any words
            named = [
                sorted(frame, key=lambda n: not (AGE.search(n) or n in known) or "weight" in n)[1]
            ]
        cells = frame.drop(columns=named)
        ages = [name for name in cells if AGE.search(name) or name not in known]
        if len(named) != 1 or len(ages) > 1 or cells.empty:
            raise InputError(
                "A standard has two columns, age and weight, and any that the cohort has too. "
                f"This has {listing(frame)}."
            )
        for name in ages:
            starts = cells[name].astype(str).map(parse_age)
            remedy = "Write it as 15, 15-44 or 75+."
            reject(starts.isna().to_numpy(), cells[name], "is not an age", remedy)
            cells = cells.drop(columns=name).assign(age=starts)
        return standard_weights(frame[named[0]].set_axis(pd.MultiIndex.from_frame(cells)), known)
