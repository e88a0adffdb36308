"""Which pictures a report's page has, and what is in each."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._plots.assumptions import plot_assumptions
from netsurv_sk._plots.axes import Axes, grouped, time_label
from netsurv_sk._plots.funnel import draw_funnel
from netsurv_sk._plots.groups import plot_survival_table
from netsurv_sk._plots.labels import group_words, time_words
from netsurv_sk._plots.models import plot_estimates, plot_ranked
from netsurv_sk._plots.panels import in_percent
from netsurv_sk._reports.contents import (
    Contents,
    group_columns,
    marking_period_analysis,
    readable_term,
)

MOST_CURVES = 6  # in a panel
RATIO = "Excess hazard ratio"


class Panel(NamedTuple):
    caption: str
    about: str  # for those who cannot see it
    draw: Callable[[Axes], Any]


def curves(report: Contents) -> list[Panel]:
    """A panel for each value of all but the last group column, with a few curves in each."""
    *outer, inner = group_columns("survival", report.curves) or [None]
    panels, about = [], f"{report.measure} by time since diagnosis"
    table = report.curves
    if report.trend:
        table = marking_period_analysis(table, "\n(period analysis)")
    for caption, rows in _split(table, outer, "net_survival"):
        line = 0 if inner is None else pd.factorize(rows[inner], use_na_sentinel=False)[0]
        for _, part in rows.groupby(np.broadcast_to(line // MOST_CURVES, len(rows))):
            panels.append(Panel(caption, about, partial(_survival, part, None, report)))
    return panels


def trends(report: Contents) -> list[Panel]:
    """A panel for each group, with a line for each time."""
    table, about = report.tables["survival"], f"{report.measure} by period of diagnosis"
    outer = [name for name in group_columns("survival", table) if name != "period"]
    return [
        Panel(caption, about, partial(_survival, rows, "period", report))
        for caption, rows in _split(table, outer, "net_survival")
    ]


def funnels(report: Contents) -> list[Panel]:
    """A panel for each other group and time."""
    table, about = report.tables["funnel"], f"{report.measure} of each unit by its precision"
    outer = [name for name in group_columns("funnel", table) if name != report.funnel]
    return [
        Panel(caption, about, partial(_funnel, units, report))
        for caption, rows in _split(table, outer, "precision")
        for _, units in rows.dropna(subset="precision").groupby("time")
    ]


def effects(report: Contents) -> list[Panel]:
    table = report.tables["effects"]
    outer = group_columns("effects", table)[:-1]
    return [
        Panel(
            caption, f"Excess hazard ratio by {term}", partial(_effect, points, str(term), report)
        )
        for caption, rows in _split(table, outer, "hazard_ratio")
        for term, points in rows.dropna(subset="hazard_ratio").groupby("term", sort=False)
    ]


def random_effects(report: Contents) -> list[Panel]:
    table, level = report.tables["random_effects"], f"{100 * report.level:g}%"
    outer = group_columns("random_effects", table)[:-2]
    return [
        Panel(caption, f"Excess hazard ratio of each {term}", partial(_ranked, own, term, level))
        for caption, rows in _split(table, outer, "hazard_ratio")
        for term, own in rows.dropna(subset="hazard_ratio").groupby("term", sort=False)
    ]


def assumptions(report: Contents) -> list[Panel]:
    """The test's p over the assumptions, with a panel for each time."""
    tests, about = report.tables["logrank"], "The test's p under each assumption"
    varied = group_columns("logrank", tests)
    doubted = report.tables["survival"].groupby(["time", *varied])["unreliable"].any()
    test, panels = (tests["degrees_of_freedom"].iloc[0], 1 - report.level), []
    for time, rows in tests.dropna(subset="p").groupby("time"):
        p = rows.set_index(varied)["p"].sort_index()
        draw = partial(plot_assumptions, p, ~doubted.loc[time].reindex(p.index), "p", test)
        panels.append(Panel(f"Up to {time_words(time, report.time_unit)}", about, draw))
    return panels


def _split(table: pd.DataFrame, outer: list[Any], drawn: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """The caption and rows of each group that has something to be `drawn`."""
    for key, rows in grouped(table, outer):
        if rows[drawn].notna().any():
            yield group_words(outer, tuple(key)), rows.drop(columns=outer)


def _survival(rows: pd.DataFrame, over: str | None, report: Contents, ax: Axes) -> None:
    rows.attrs["time_unit"] = report.time_unit
    in_percent(plot_survival_table(rows, over=over, ax=ax), report.measure, from_zero=True)
    if over:
        ax.set_xlabel("Period of diagnosis")


def _funnel(units: pd.DataFrame, report: Contents, ax: Axes) -> None:
    draw_funnel(units, [report.funnel], report.time_unit, "Whole", ax)
    time = time_words(units["time"].iloc[0], report.time_unit)
    in_percent(ax, f"{report.measure} at {time}", from_zero=False)


def _effect(points: pd.DataFrame, term: str, report: Contents, ax: Axes) -> None:
    """A level's over time; a number's over its values, with a line for any time."""
    points, unit = points.rename(columns={"hazard_ratio": "estimate"}), report.time_unit
    if points["value"].isna().all():
        labels = time_label(unit), f"{RATIO}, {readable_term(term)}"
        plot_estimates(points.set_index("time"), labels, 1.0, ax, {}, log=True)
        return
    for time, line in points.groupby(points.get("time", points["value"] * np.nan), dropna=False):
        style = {} if pd.isna(time) else {"label": f"At {time_words(time, unit)}"}
        plot_estimates(line.set_index("value"), (term, RATIO), 1.0, ax, style, log=True)


def _ranked(groups: pd.DataFrame, term: Any, level: str, ax: Axes) -> None:
    ratios = groups.set_index("level").rename(columns={"hazard_ratio": "estimate"})
    plot_ranked(ratios[["estimate", "lower", "upper"]], str(term), level, ax, {})
