"""The types of the arguments that many public calls share."""

import datetime
from collections.abc import Hashable
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class HasColumns(Protocol):
    """A data frame of any library, such as polars."""

    @property
    def columns(self) -> Any: ...


class HasSurvivalCurve(Protocol):
    """Any fitted univariate fitter, of this package or of lifelines."""

    @property
    def timeline(self) -> Any: ...

    def survival_function_at_times(self, times: Any) -> pd.Series: ...


# One value for each patient: the values themselves, or the name of a column that holds them.
Column: TypeAlias = Hashable | ArrayLike
# One row for each patient.
FrameLike: TypeAlias = pd.DataFrame | HasColumns | ArrayLike
# One time from diagnosis, or several.
Times: TypeAlias = ArrayLike
# A calendar day: a date, its ISO text, or a decimal year.
DateLike: TypeAlias = str | float | datetime.date | np.datetime64
# The first and the last day of a period analysis.
Period: TypeAlias = tuple[DateLike, DateLike] | list[DateLike]
# Whatever `numpy.random.default_rng` accepts as a seed.
RandomState: TypeAlias = int | np.random.Generator | np.random.RandomState | None
