"""Funnel plots: units, such as regions or hospitals, against the whole that they make up.

Unit u has the share p_u of the patients and the net survival S_u. The whole is S = Σ p_u S_u. Let
V_u be the variance that S_u would have if the unit did not differ from the whole. The unit is part
of the whole, so its distance from the whole has the variance

    Var(S_u - S) = (1 - 2 p_u) V_u + Σ_v p_v² V_v.

Its distance from a known target has the variance V_u. A unit's precision is one over that variance,
and its limits are the centre ± z / √precision.

See Quaresma, Coleman and Rachet (2014), Statistics in Medicine 33, whose limits are on the
log(-log) scale.
"""

from numbers import Real

import numpy as np
import pandas as pd

from netsurv_sk._analyses.results import check_group_names
from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._core.errors import EstimateWarning, InputError, listing, warn
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.groups import FUNNEL_LEVELS, draw_funnel, funnel_limits, read_group_columns
from netsurv_sk._plots.labels import group_words

# The columns of a survival table that a funnel needs, and those that `against_whole` adds.
NEEDED_COLUMNS = ("patients", "observed_survival", "expected_survival", "net_survival", "std_error")
LIMIT_COLUMNS = [f"{side}_{level:g}" for level in FUNNEL_LEVELS for side in ("lower", "upper")]
FUNNEL_COLUMNS = ("whole", "precision", *LIMIT_COLUMNS, "outside")


def plot_funnel(
    table: pd.DataFrame, time: float, *, target: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each unit's net survival against its precision, with 95% and 99.8% limits.

    Units outside the 95% limits are named. By chance alone one in 20 is, and one in 500 is outside
    the wider ones. A unit's precision is what it would be if its survival were the whole's.

    Parameters
    ----------
    table : DataFrame
        From `survival_table`, or some of its rows. Each row at `time` is a unit; one with no
        estimate is left out, with a warning.
    time : float
        One of the table's times.
    target : float, optional
        A known value to draw the limits around. By default it is the whole's estimate: the mean
        of the units, weighted by their ``patients``.
    ax : matplotlib.axes.Axes, optional
        By default, the current axis.

    Returns
    -------
    matplotlib.axes.Axes

    References
    ----------
    Quaresma, Coleman and Rachet (2014). Funnel plots for population-based cancer survival:
    principles, methods and applications. Statistics in Medicine 33.

    Examples
    --------
    >>> from netsurv_sk import PoharPermeFitter, survival_table
    >>> from netsurv_sk.datasets import load_colrec
    >>> df = load_colrec().assign(year=lambda df: df["date"].dt.year)
    >>> table = survival_table(PoharPermeFitter("slopop"), "time", "status", df, times=5, by="year")
    >>> [text.get_text() for text in plot_funnel(table, 5).texts]
    ['1995', '1998']
    """
    by = read_group_columns(table, NEEDED_COLUMNS)
    check_group_names(by, FUNNEL_COLUMNS, "by")
    rows = _rows_at(table, time)
    if target is not None and not (isinstance(target, Real) and 0 < float(target) <= 1):
        raise InputError(f"target must be a survival above 0 and up to 1, not {target!r}.")

    units = against_whole(rows, target)
    left_out = units["precision"].isna()
    if left_out.all():
        raise InputError(
            f"At time {time:g} there is nothing to compare. A funnel needs two units with an "
            "estimate, and some deaths: give the table `by`, or use another time."
        )
    if left_out.any():
        names = [group_words(by, labels) for labels in units[left_out][by].itertuples(index=False)]
        warn(f"No estimate at time {time:g}, so no point, for {listing(names)}.", EstimateWarning)
    centre_name = "Whole" if target is None else "Target"
    return draw_funnel(units, by, table.attrs.get("time_unit"), centre_name, ax)


def _rows_at(table: pd.DataFrame, time: float) -> pd.DataFrame:
    """Return the table's rows at `time`, which must be one of its times."""
    if isinstance(time, Real):
        is_at_time = np.isclose(table["time"], time, rtol=1e-9, atol=0)
        if is_at_time.any():
            return table[is_at_time]
    raise InputError(
        f"The table has no time {time!r}. Give one of {listing(table['time'].unique())}.",
        argument="time",
    )


def against_whole(units: pd.DataFrame, target: float | None = None) -> pd.DataFrame:
    """Return a survival table's rows at one time, with the `FUNNEL_COLUMNS` added.

    ``whole`` is the centre of the funnel, which is the `target` if there is one. ``outside`` names
    the widest limit that the unit passes, as "below 95%", or is empty. A unit with no estimate has
    no precision.
    """
    numbers = units[list(NEEDED_COLUMNS)].to_numpy(float, na_value=np.nan)
    has_estimate = np.isfinite(numbers).all(axis=1)
    centre = np.full(len(units), np.nan)
    variance = np.full(len(units), np.nan)
    fewest_units = 2 if target is None else 1
    if has_estimate.sum() >= fewest_units:
        centre[:], variance[has_estimate] = _centre_and_variances(numbers[has_estimate], target)
    precision = safe_divide(np.ones(len(units)), variance, np.nan)

    limits = []
    outside = np.full(len(units), "", object)
    for level in FUNNEL_LEVELS:  # the wider limits come last, and overwrite the narrower
        lower, upper = funnel_limits(centre, precision, level)
        limits += [lower, upper]
        outside[units["net_survival"] < lower] = f"below {level:g}%"
        outside[units["net_survival"] > upper] = f"above {level:g}%"
    columns = (centre, precision, *limits, outside)
    return units.assign(**dict(zip(FUNNEL_COLUMNS, columns, strict=True)))


def _centre_and_variances(numbers: Floats, target: float | None) -> tuple[float, Floats]:
    """Return the centre, and the variance of each unit's distance from it, if no unit differs.

    `numbers` has a row for each unit, with the `NEEDED_COLUMNS`.
    """
    size, observed, expected, net, std_error = numbers.T
    share = size / size.sum()
    whole = share @ net
    centre = whole if target is None else target
    if not whole > 0:
        return centre, np.zeros(len(net))

    # Like a binomial one, a unit's variance is proportional to O (1 - O), where O is its observed
    # survival. So it is moved to the O that the unit would have with the centre's net survival.
    relative_survival = share @ observed / (share @ expected) * centre / whole
    observed_at_centre = expected * min(relative_survival, 1)
    # The constant of proportionality is at least 1 / (n E²), that of a binomial O over a known
    # expected survival E. The estimated one can be less where an age band has no deaths.
    factor = np.maximum(
        safe_divide(std_error**2, observed * (1 - observed)), 1 / (size * expected**2)
    )
    variance = factor * observed_at_centre * (1 - observed_at_centre)
    if target is not None:
        return centre, variance
    return centre, variance * (1 - 2 * share) + share**2 @ variance
