"""The figures of a report's page. Each public function returns the panels of one figure."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._plots.axes import Axes, grouped, time_label
from netsurv_sk._plots.groups import draw_funnel, plot_survival_table
from netsurv_sk._plots.labels import group_words, time_words
from netsurv_sk._plots.models import plot_estimates, plot_ranked
from netsurv_sk._plots.picture import label_in_percent
from netsurv_sk._plots.sensitivity import SignificanceRule, plot_assumptions
from netsurv_sk._reports.contents import (
    ReportContents,
    group_columns,
    mark_period_analysis,
    readable_term,
)

MOST_CURVES = 6  # in one panel
RATIO = "Excess hazard ratio"


class Panel(NamedTuple):
    """One picture of a figure. It is drawn only if the page has room for it."""

    caption: str
    alt_text: str  # for a reader who cannot see it
    draw: Callable[[Axes], object]


def curves(report: ReportContents) -> list[Panel]:
    """Return panels with a curve for each value of the last group column, within the others.

    More than `MOST_CURVES` curves are spread over several panels.
    """
    table = report.curves
    by = group_columns("survival", table)
    if report.has_trend:
        table = mark_period_analysis(table, "\n(period analysis)")
    alt_text = f"{report.measure} by time since diagnosis"
    panels = []
    for caption, rows in _split(table, by[:-1], "net_survival"):
        curve_of_row = np.zeros(len(rows), int)
        if by:
            curve_of_row, _ = pd.factorize(rows[by[-1]], use_na_sentinel=False)
        for _, part in rows.groupby(curve_of_row // MOST_CURVES):
            panels.append(Panel(caption, alt_text, partial(_draw_survival, part, None, report)))
    return panels


def trends(report: ReportContents) -> list[Panel]:
    """Return a panel for each group, with a line over the periods for each time."""
    table = report.tables["survival"]
    by = [name for name in group_columns("survival", table) if name != "period"]
    alt_text = f"{report.measure} by period of diagnosis"
    return [
        Panel(caption, alt_text, partial(_draw_survival, rows, "period", report))
        for caption, rows in _split(table, by, "net_survival")
    ]


def funnels(report: ReportContents) -> list[Panel]:
    """Return a funnel of the units for each other group and time."""
    table = report.tables["funnel"]
    by = [name for name in group_columns("funnel", table) if name != report.funnel]
    alt_text = f"{report.measure} of each unit by its precision"
    return [
        Panel(caption, alt_text, partial(_draw_funnel, units, report))
        for caption, rows in _split(table, by, "precision")
        for _, units in rows.dropna(subset="precision").groupby("time")
    ]


def effects(report: ReportContents) -> list[Panel]:
    """Return a panel for each curved effect of the regression, under each assumption."""
    table = report.tables["effects"]
    *assumed, _term = group_columns("effects", table)
    return [
        Panel(caption, f"{RATIO} by {term}", partial(_draw_effect, points, str(term), report))
        for caption, rows in _split(table, assumed, "hazard_ratio")
        for term, points in rows.dropna(subset="hazard_ratio").groupby("term", sort=False)
    ]


def random_effects(report: ReportContents) -> list[Panel]:
    """Return a panel that ranks the levels of each random effect, under each assumption."""
    table = report.tables["random_effects"]
    *assumed, _term, _level = group_columns("random_effects", table)
    return [
        Panel(caption, f"{RATIO} of each {term}", partial(_draw_ranked, levels, str(term), report))
        for caption, rows in _split(table, assumed, "hazard_ratio")
        for term, levels in rows.dropna(subset="hazard_ratio").groupby("term", sort=False)
    ]


def assumptions(report: ReportContents) -> list[Panel]:
    """Return a panel for each time, with the log-rank test's p over the assumptions."""
    tests = report.tables["logrank"]
    varied = group_columns("logrank", tests)
    rule = SignificanceRule(tests["degrees_of_freedom"].iloc[0], 1 - report.level)
    # A test is unreliable if the estimate of any group is.
    unreliable = report.tables["survival"].groupby(["time", *varied])["unreliable"].any()
    panels = []
    for time, rows in tests.dropna(subset="p").groupby("time"):
        p = rows.set_index(varied)["p"].sort_index()
        reliable = ~unreliable.loc[time].reindex(p.index)
        panels.append(
            Panel(
                caption=f"Up to {time_words(time, report.time_unit)}",
                alt_text="The test's p under each assumption",
                draw=partial(plot_assumptions, p, reliable, "p", rule),
            )
        )
    return panels


def _split(
    table: pd.DataFrame, by: list[Hashable], drawn_column: str
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the caption and the other columns of each group `by` that has something to draw."""
    for labels, rows in grouped(table, by):
        if rows[drawn_column].notna().any():
            yield group_words(by, tuple(labels)), rows.drop(columns=by)


def _draw_survival(rows: pd.DataFrame, over: str | None, report: ReportContents, ax: Axes) -> None:
    """Draw rows of the survival table over time, or `over` the periods."""
    rows.attrs["time_unit"] = report.time_unit
    plot_survival_table(rows, over=over, ax=ax)
    label_in_percent(ax, report.measure, from_zero=True)
    if over is not None:
        ax.set_xlabel("Period of diagnosis")


def _draw_funnel(units: pd.DataFrame, report: ReportContents, ax: Axes) -> None:
    """Draw the funnel of the `units` at one time."""
    draw_funnel(units, [report.funnel], report.time_unit, "Whole", ax)
    time = time_words(units["time"].iloc[0], report.time_unit)
    label_in_percent(ax, f"{report.measure} at {time}", from_zero=False)


def _draw_effect(points: pd.DataFrame, term: str, report: ReportContents, ax: Axes) -> None:
    """Draw the ratio of a factor's level over time, or that of a number over its values."""
    points = points.rename(columns={"hazard_ratio": "estimate"})
    is_level = points["value"].isna().all()
    if is_level:
        labels = (time_label(report.time_unit), f"{RATIO}, {readable_term(term)}")
        plot_estimates(points.set_index("time"), labels, 1.0, ax, {}, log=True)
        return
    # An effect that changes with time has a line for each time. Any other has no time.
    if "time" not in points:
        points = points.assign(time=np.nan)
    for time, line in points.groupby("time", dropna=False):
        style = {} if pd.isna(time) else {"label": f"At {time_words(time, report.time_unit)}"}
        plot_estimates(line.set_index("value"), (term, RATIO), 1.0, ax, style, log=True)


def _draw_ranked(levels: pd.DataFrame, term: str, report: ReportContents, ax: Axes) -> None:
    """Draw the ratios of a random effect's `levels`, in order of size."""
    ratios = levels.set_index("level").rename(columns={"hazard_ratio": "estimate"})
    plot_ranked(ratios[["estimate", "lower", "upper"]], term, report.level_words, ax, {})
