"""The layout of results: the names of their columns, and lifelines' results of tests."""

from collections.abc import Container, Hashable, Iterable, Mapping
from typing import TypeVar

import numpy as np
from lifelines.statistics import StatisticalResult
from scipy.special import chdtrc

from netsurv_sk._columns.types import Times
from netsurv_sk._copulas.base import Copula
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError

Result = TypeVar("Result", bound=StatisticalResult)


def check_group_names(
    names: Iterable[Hashable], reserved: Container[Hashable], argument: str
) -> None:
    """Refuse group columns that share a name, or have one that the result needs for itself.

    `argument` is the name of the user's argument that gave the columns.
    """
    names = list(names)
    for name in names:
        if name in reserved or names.count(name) > 1:
            raise InputError(
                f"The result cannot hold two columns {name!r}: rename the one in",
                f"{{{argument}}}.",
                argument,
            )


def chi_squared_result(
    result_class: type[Result],
    test_name: str,
    statistics: Floats,
    *,
    degrees_of_freedom: int,
    horizon: Times | None,
    horizons: Floats,
    copula: Copula | None,
    row_names: list[tuple[Hashable, ...]] | None = None,
    extra: Mapping[str, np.ndarray] | None = None,
) -> Result:
    """Return χ² `statistics` as lifelines' result, with a row for each name or each horizon.

    `horizon` is the user's argument, and `horizons` is the array that was read from it. `extra`
    holds further attributes, with a value for each horizon. A user who gave one horizon, and not a
    list, gets numbers in place of arrays.
    """
    is_list = horizon is not None and np.ndim(horizon) > 0
    attributes: dict[str, object] = {}
    for name, values in {"horizon": horizons, **(extra or {})}.items():
        attributes[name] = values if is_list else values[0].item()
    attributes["null_distribution"] = "chi squared"
    attributes["degrees_of_freedom"] = degrees_of_freedom
    attributes["copula"] = copula

    p = chdtrc(degrees_of_freedom, statistics)
    if row_names is None and not is_list:
        return result_class(p.item(), statistics.item(), test_name=test_name, **attributes)
    rows = horizons.tolist() if row_names is None else row_names
    return result_class(p, statistics, name=rows, test_name=test_name, **attributes)
