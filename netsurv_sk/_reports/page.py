"""A report as one HTML page, which needs no other file and runs no script.

The functions yield the page's lines. Any text that may come from the user enters through `_tag`,
which escapes it. The classes of the elements are those of ``page.css``.
"""

import base64
import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._analyses.suppression import without_figures
from netsurv_sk._plots.axes import grouped
from netsurv_sk._plots.labels import label_words
from netsurv_sk._plots.picture import svg_panel
from netsurv_sk._plots.sensitivity import ASSUMPTION_LABELS
from netsurv_sk._reports import figures
from netsurv_sk._reports.contents import (
    ReportContents,
    group_columns,
    mark_period_analysis,
    readable_term,
)

# The browser may load nothing but the embedded images and styles.
CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
MOST_PANELS = 40  # in one figure
SHORT_TABLE = 15  # the most rows of a table that is never split between printed pages
NARROW_TABLE = 6  # the most columns of a table that does not fill the width of the page
SHORT_LABEL = 20  # the most characters of a label that stays on one line, as "1990-1994" must
MISSING = "–"
UNRELIABLE_MARK = "†"


def _percent(value: float) -> str:
    return f"{100 * value:.1f}"


def _count(value: float | str) -> str:
    """Format a count, with a decimal only if weights have made it fractional."""
    if isinstance(value, str):
        return value
    return f"{value:,.1f}" if value % 1 else f"{value:,.0f}"


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


class ColumnStyle(NamedTuple):
    """How the page shows a column. The heading may name the report's {unit} or {measure}."""

    heading: str
    format: Callable[[Any], str]


# The columns that the page shows. The workbook has the others too.
COLUMNS = {
    "time": ColumnStyle("{unit}", "{:.5g}".format),
    "start": ColumnStyle("From", "{:.5g}".format),
    "end": ColumnStyle("To", "{:.5g}".format),
    "patients": ColumnStyle("Patients", _count),
    "at_risk": ColumnStyle("At risk", _count),
    "entrants": ColumnStyle("Entered", _count),
    "deaths": ColumnStyle("Deaths", _count),
    "withdrawals": ColumnStyle("Withdrawn", _count),
    "observed_survival": ColumnStyle("Observed, %", _percent),
    "expected_survival": ColumnStyle("Expected, %", _percent),
    "net_survival": ColumnStyle("{measure}, %", _percent),
    "hazard_ratio": ColumnStyle("Ratio", "{:.3f}".format),
    "crude_disease": ColumnStyle("Died of disease, %", _percent),
    "crude_other": ColumnStyle("Died of other causes, %", _percent),
    "chi_squared": ColumnStyle("χ²", "{:.2f}".format),
    "degrees_of_freedom": ColumnStyle("Degrees of freedom", _count),
    "p": ColumnStyle("p", _p_value),
    "edf": ColumnStyle("Effective degrees of freedom", "{:.1f}".format),
    "sd": ColumnStyle("Standard deviation", "{:.3f}".format),
    "varied": ColumnStyle("Varied", lambda name: ASSUMPTION_LABELS[name]),
    "tau": ColumnStyle(ASSUMPTION_LABELS["tau"], "{:.3g}".format),
    "rate_factor": ColumnStyle(ASSUMPTION_LABELS["rate_factor"], "{:.3g}".format),
    "significant": ColumnStyle("Significant", str),
    "whole": ColumnStyle("The whole, %", _percent),
    "outside": ColumnStyle("Outside the limits", str),
}
# The limits of these are named ``lower`` and ``upper``. Those of any other column start with its
# name, as ``crude_other_lower`` does.
MAIN_COLUMNS = ("net_survival", "hazard_ratio")
CRUDE_COLUMNS = ["crude_disease", "crude_other"]

# A table with more distinct reasons than this lists only their kinds, which are few.
MOST_REASONS_IN_FULL = 8
SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
# A table's ``reason`` column says why a row is unreliable, missing or suppressed. These are how its
# sentences of advice start. They are for the analyst, and are no kind of reason.
ADVICE_OPENINGS = ("Use ", "To prevent this", "No `", "The earlier part")
AGE_BAND = r"\d[\d.+-]*( to under [\d.]+)?( \(.*?\))?"  # as "75+" or "15-44 (sex = F)"
# What replaces the particulars of a reason, to leave its kind.
GENERALISED = {
    rf"in the age band {AGE_BAND}(?=[ .,])": "in an age band",
    rf"^Age band {AGE_BAND}: ": "In an age band: ",
    r"\bNaN\b": "unknown",
}


def page(report: ReportContents) -> bytes:
    """Return the bytes of the report's ``.html`` file."""
    lines = [_head(report.title), _tag("h1", report.title), _tag("p", report.meaning, "lead")]
    for name, table in report.tables.items():
        if not table.empty:
            lines += _section(name, table, report)
    lines.append("<h2>Data</h2><table class='counts narrow'>")
    for what, count in report.counts.items():
        lines.append(f"<tr>{_tag('th', what)}{_tag('td', _count(count))}</tr>")
    lines.append("</table>")
    if report.warnings:
        lines += ["<h2>Warnings</h2><ul>", *(_tag("li", text) for text in report.warnings), "</ul>"]
    lines += ["<h2>Methods</h2>", *(_tag("p", text) for text in report.methods.split("\n"))]
    lines.append("</body></html>\n")
    return "\n".join(lines).encode(errors="replace")


def _head(title: str) -> str:
    """Return the page's start, up to the opening of its body."""
    style = files("netsurv_sk").joinpath("_reports/page.css").read_text("utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{CONTENT_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{_tag('title', title)}\n<style>\n{style}</style></head><body>"
    )


def _tag(name: str, text: object, css_class: str = "") -> str:
    """Return an element that holds the escaped `text`."""
    opening = f"{name} class='{css_class}'" if css_class else name
    return f"<{opening}>{escape(str(text))}</{name}>"


# Sections


def _section(name: str, table: pd.DataFrame, report: ReportContents) -> Iterator[str]:
    """Yield the heading, the figures and the rows of the `table` of this `name`."""
    by, level = group_columns(name, table), report.level_words
    if name == "survival" and report.has_trend:
        yield "<h2>Trend</h2>"
        note = f"A bar is the {level} interval. A hollow point is unreliable."
        yield from _figure(figures.trends(report), note)
    yield _tag("h2", report.heading(name)) + _tag("p", report.captions.get(name, ""), "note")

    if name == "survival":
        yield from _survival_section(table, by, report)
    elif name == "effects":
        yield from _figure(figures.effects(report), f"Shading is the {level} interval.")
    elif name == "random_effects":
        yield from _figure(figures.random_effects(report), f"A bar is the {level} interval.")
    elif name == "tipping_points":
        yield from _figure(figures.assumptions(report), "Each point was tried.")
        yield from _table(table, by, report)
    elif name == "funnel":
        yield from _figure(figures.funnels(report), "")
        outside = table[table["outside"] != ""]
        if len(outside):
            yield from _table(outside, by, report)
        else:
            yield "<p>None is outside.</p>"
    else:
        # A life table has no room for the crude probabilities' limits, which the workbook has.
        crude_limits = [f"{cause}_lower" for cause in CRUDE_COLUMNS]
        yield from _table(table.drop(columns=crude_limits, errors="ignore"), by, report)


def _survival_section(
    table: pd.DataFrame, by: list[Hashable], report: ReportContents
) -> Iterator[str]:
    """Yield the survival table, any crude probabilities in a table of their own, and the curves."""
    yield from _table(table.drop(columns=CRUDE_COLUMNS, errors="ignore"), by, report)
    if "crude_disease" in table:
        caption = _tag("p", report.captions["crude"], "note")
        yield f"<h2>Crude probabilities of death</h2>{caption}"
        crude = table.drop(columns=by).filter(regex="^(time|crude_.*|approach|unreliable)$")
        yield from _table(table[[*by, *crude.columns]], by, report)
    yield "<h2>Curves</h2>"
    note = f"Shading is the {report.level_words} interval. A dotted line is unreliable."
    yield from _figure(figures.curves(report), note)


def _figure(panels: list[figures.Panel], note: str) -> Iterator[str]:
    """Yield a `note`, and the `panels` as embedded images. Several are drawn smaller than one."""
    if not panels:
        note = "There is no estimate to draw."
    elif len(panels) > MOST_PANELS:
        note += f" The first {MOST_PANELS} of {len(panels)} panels are shown."
    yield _tag("p", note, "note")
    several = len(panels) > 1
    yield "<div class='figures several'>" if several else "<div class='figures'>"
    for panel in panels[:MOST_PANELS]:
        svg = base64.b64encode(svg_panel(panel.draw, small=several)).decode()
        image = f'<img alt="{escape(panel.alt_text)}" src="data:image/svg+xml;base64,{svg}">'
        yield f"<figure>{_tag('figcaption', panel.caption)}{image}</figure>"
    yield "</div>"


# Tables


def _table(table: pd.DataFrame, by: list[Hashable], report: ReportContents) -> Iterator[str]:
    """Yield a table whose rows are labelled by the columns `by`, and then its key and notes."""
    value_columns = table.columns[len(by) :]
    if "approach" in value_columns:
        table = mark_period_analysis(table, "*")
    elif "hazard_ratio" in value_columns:
        table = table.assign(term=table["term"].map(readable_term))
    shown = [name for name in value_columns if name in COLUMNS]
    if "entrants" in shown and (table["entrants"] == 0).all():
        shown.remove("entrants")
    limits = _limit_columns(table, shown)
    marks, notes = _marks_and_notes(table)
    has_marks = any(marks)

    header = [_tag("th", name, "label") for name in by]
    for name in shown:
        words = COLUMNS[name].heading.format(unit=report.time_unit.title(), measure=report.measure)
        header.append(_tag("th", words))
        if name in limits:
            header.append(_tag("th", f"{report.level_words} interval", "interval"))
    if has_marks:
        header.append(_tag("th", "Notes", "marks"))
    fits = {"narrow": len(header) <= NARROW_TABLE, "short": len(table) <= SHORT_TABLE}
    css_class = " ".join(name for name, applies in fits.items() if applies)
    yield f"<div class='wide'><table class='{css_class}'><thead><tr>{''.join(header)}</tr></thead>"

    # The "#" keeps the name apart from those of the user's columns.
    for _, rows in grouped(table.assign(**{"#marks": marks}), by):
        yield "<tbody>"
        for k, row in enumerate(rows.to_dict("records")):
            # Only a group's first row shows its labels.
            cells = [_label_cell(label_words(row[name]) if k == 0 else "") for name in by]
            for name in shown:
                cells += _value_cells(row, name, limits.get(name))
            if has_marks:
                cells.append(_tag("td", row["#marks"], "marks"))
            opening = "<tr class='flagged'>" if UNRELIABLE_MARK in row["#marks"] else "<tr>"
            yield f"{opening}{''.join(cells)}</tr>"
        yield "</tbody>"
    yield "</table></div>"

    key = _key(table.iloc[:, len(by) :], shown, report)
    if key:
        yield _tag("p", key, "note key")
    if notes:
        yield f"<ol class='note'>{''.join(_tag('li', note) for note in notes)}</ol>"


def _limit_columns(table: pd.DataFrame, shown: list[str]) -> dict[str, tuple[str, str]]:
    """Return the columns of the lower and upper limits, for each `shown` column that has them."""
    limits = {}
    for name in shown:
        prefix = "" if name in MAIN_COLUMNS else f"{name}_"
        if f"{prefix}lower" in table:
            limits[name] = (f"{prefix}lower", f"{prefix}upper")
    return limits


def _label_cell(text: str) -> str:
    return _tag("td", text, "label" if len(text) <= SHORT_LABEL else "label long")


def _value_cells(
    row: Mapping[Hashable, Any], name: str, limits: tuple[str, str] | None
) -> list[str]:
    """Return the cell of one value, and that of its interval if it has columns of `limits`."""

    def formatted(column: str) -> str:
        value = row[column]
        is_known = isinstance(value, str) or np.isfinite(value)
        return COLUMNS[name].format(value) if is_known else MISSING

    text = formatted(name)
    if limits is None:
        return [_tag("td", text)]
    lower, upper = map(formatted, limits)
    separator = " to " if lower.startswith("-") else "–"  # a dash would look like another minus
    interval = "" if text == MISSING else f"({lower}{separator}{upper})"
    return [_tag("td", text, "main"), _tag("td", interval, "interval")]


# What stands under a table


def _marks_and_notes(table: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Return each row's marks, such as "†1, 3", and the notes to which their numbers refer."""
    reasons = list(table.get("reason", [""] * len(table)))
    if len(set(reasons) - {""}) <= MOST_REASONS_IN_FULL:
        notes_by_row = [[reason] if reason else [] for reason in reasons]
    else:
        notes_by_row = [_kinds_of_reason(reason) if reason else [] for reason in reasons]
    notes = list(dict.fromkeys(note for row_notes in notes_by_row for note in row_notes))

    marks = []
    flags = table.get("unreliable", [False] * len(table))
    for is_unreliable, row_notes in zip(flags, notes_by_row, strict=True):
        numbers = sorted({notes.index(note) + 1 for note in row_notes})
        marks.append((UNRELIABLE_MARK if is_unreliable else "") + ", ".join(map(str, numbers)))
    return marks, notes


def _kinds_of_reason(reason: str) -> list[str]:
    """Return a reason's sentences without their figures and age bands, and without its advice."""
    sentences = SENTENCE_END.split(without_figures(reason))
    for pattern, replacement in GENERALISED.items():
        sentences = [re.sub(pattern, replacement, sentence) for sentence in sentences]
    return [sentence for sentence in sentences if not sentence.startswith(ADVICE_OPENINGS)]


def _key(values: pd.DataFrame, shown: list[str], report: ReportContents) -> str:
    """Explain the signs that occur among a table's `values`, and numbers that look impossible."""
    # A column that the table lacks becomes NaN, and so calls for no explanation.
    columns = values.reindex(columns=["approach", "unreliable", "net_survival", "crude_disease"])
    # These three are missing wherever they do not apply, which is no failure to estimate them.
    estimated = [name for name in shown if name not in ("tau", "rate_factor", "sd")]
    missing = "Suppressed, or not estimated." if report.least_count else "Not estimated."
    fewer = "where fewer die than in the general population."
    is_unreliable = columns["unreliable"].eq(True)
    occurrences = {
        "* Period analysis.": columns["approach"] == "period",
        f"{UNRELIABLE_MARK} Unreliable, by the rules under Methods.": is_unreliable,
        f"{MISSING} {missing}": values[estimated].isna(),
        f"Survival passes 100% {fewer}": columns["net_survival"] > 1,
        f"The share who died of the disease is negative {fewer}": columns["crude_disease"] < 0,
    }
    return " ".join(text for text, where in occurrences.items() if where.any(axis=None))
