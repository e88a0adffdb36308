"""The types of the arguments that several analyses share."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, TypedDict

from netsurv_sk._columns.types import Column, FrameLike, Period
from netsurv_sk._rates.transformer import RateTableLike

# The groups or strata: one column, or several, whose combinations are then the groups.
Grouping: TypeAlias = Column | Sequence[Column]
# How a test estimates its variance.
TestVariance: TypeAlias = Literal["plug-in", "influence"]


class PatientArguments(TypedDict, total=False):
    """The arguments of an analysis that describe the patients. They are those of a fitter's `fit`.

    An analysis that takes no estimator also has the rate table and the limits to follow-up, which
    an estimator would hold.
    """

    durations: Column
    event_observed: Column
    covariates: FrameLike
    entry: Column | None
    weights: Column | None
    cause: Column | None
    sampling_weights: Column | None
    cluster: Column | None
    id: Column | None
    period: Period | None
    rate_table: RateTableLike
    max_age: float | None
    max_time: float | None
