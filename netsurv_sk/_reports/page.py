"""A report as one HTML page, which needs no other file and runs no script."""

import base64
from collections.abc import Callable, Iterable, Iterator
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from netsurv_sk._plots.axes import grouped
from netsurv_sk._plots.groups import plot_survival_table
from netsurv_sk._plots.picture import panel
from netsurv_sk._reports.contents import Contents, group_columns

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
MOST_CURVES, MOST_PANELS = 6, 40


def _percent(value: float) -> str:
    return f"{100 * value:.1f}"


def _count(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:,.{bool(value % 1):d}f}"


def _p(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


# Each column that is shown, with its heading and its form; the workbook has the others too.
COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "time": ("{unit}", "{:.5g}".format),
    "start": ("From", "{:.5g}".format),
    "end": ("To", "{:.5g}".format),
    "patients": ("Patients", _count),
    "at_risk": ("At risk", _count),
    "entrants": ("Entered", _count),
    "deaths": ("Deaths", _count),
    "withdrawals": ("Withdrawn", _count),
    "observed_survival": ("Observed, %", _percent),
    "expected_survival": ("Expected, %", _percent),
    "net_survival": ("{measure}, %", _percent),
    "hazard_ratio": ("Ratio", "{:.3f}".format),
    "crude_disease": ("Died of disease, %", _percent),
    "crude_other": ("Died of other causes, %", _percent),
    "chi_squared": ("χ²", "{:.2f}".format),
    "degrees_of_freedom": ("Degrees of freedom", _count),
    "p": ("p", _p),
}
MAIN = ("net_survival", "hazard_ratio")


def page(report: Contents) -> bytes:
    parts = [_tag("h1", report.title), _tag("p", report.meaning, "lead")]
    for name, table in report.tables.items():
        parts += [
            _tag("h2", report.heading(name)),
            _tag("p", report.captions.get(name, ""), "note"),
            *_table(_readable(table), group_columns(name, table), report),
        ]
        if name == "survival":
            parts += ["<h2>Curves</h2>", *_figures(report)]
    counts = (f"<tr>{_tag('th', k)}{_tag('td', _count(v))}</tr>" for k, v in report.counts.items())
    parts += ["<h2>Data</h2><table class='counts narrow'>", *counts, "</table>"]
    if report.warnings:
        parts += ["<h2>Warnings</h2><ul>", *(_tag("li", text) for text in report.warnings), "</ul>"]
    parts += ["<h2>Methods</h2>", _tag("p", report.methods)]
    style = files("netsurv_sk").joinpath("_reports/page.css").read_text("utf-8")
    head = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{_tag('title', report.title)}\n<style>\n{style}</style></head><body>"
    )
    return "\n".join([head, *parts, "</body></html>\n"]).encode(errors="replace")


def _tag(name: str, text: Any, kind: str = "") -> str:
    """The one way by which text enters the page."""
    opening = f"{name} class='{kind}'" if kind else name
    return f"<{opening}>{escape(str(text))}</{name}>"


def _label(value: Any) -> str:
    if pd.isna(value):
        return "(missing)"
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    """A regression's terms as "stage: 2" in place of "C(stage)[T.2]"."""
    if "hazard_ratio" not in table:
        return table
    level = r"(?:C\((\w+)\)|(\w+))\[T\.([^]]*)\]"
    return table.assign(term=table["term"].str.replace(level, r"\1\2: \3", regex=True))


def _table(table: pd.DataFrame, groups: list[Any], report: Contents) -> Iterator[str]:
    shown = [name for name in table.columns[len(groups) :] if name in COLUMNS]
    if "entrants" in shown and not table["entrants"].any():
        shown.remove("entrants")
    words = {"unit": report.time_unit.title(), "measure": report.measure}
    flagged = table.get("unreliable", pd.Series(False, table.index))
    reasons = table.get("reason", flagged.map({True: "By the rules under Methods.", False: ""}))
    marks = {text: k + 1 for k, text in enumerate(dict.fromkeys(filter(None, reasons)))}

    header = [_tag("th", name, "label") for name in groups]
    for name in shown:
        header.append(_tag("th", COLUMNS[name][0].format(**words)))
        header += [_tag("th", f"{100 * report.level:g}% interval", "interval")] * (name in MAIN)
    kind = "narrow" if len(header) < 7 else ""
    yield f"<div class='wide'><table class='{kind}'><thead><tr>{''.join(header)}</tr></thead>"
    for _, rows in grouped(table.assign(**{"#mark": reasons.map(marks)}), groups):
        yield "<tbody>"
        for k, row in enumerate(rows.to_dict("records")):
            labels = (_tag("td", "" if k else _label(row[name]), "label") for name in groups)
            kind = " class='flagged'" * bool(row["#mark"] > 0)
            yield f"<tr{kind}>{''.join([*labels, *_cells(row, shown)])}</tr>"
        yield "</tbody>"
    yield "</table></div>"
    if marks:
        notes = "".join(_tag("li", text) for text in marks)
        yield f"<p class='note'>† Unreliable:</p><ol class='note'>{notes}</ol>"


def _cells(row: dict[Any, Any], shown: Iterable[str]) -> Iterator[str]:
    for name in shown:
        form = COLUMNS[name][1]
        value, lower, upper = (
            form(x) if np.isfinite(x) else "–"
            for x in (row[name], row.get("lower", np.nan), row.get("upper", np.nan))
        )
        if name not in MAIN:
            yield _tag("td", value)
            continue
        mark = f"<sup>†{row['#mark']:.0f}</sup>" if row["#mark"] > 0 else ""
        yield f"<td class='main'>{mark}{value}</td>"
        yield _tag("td", f"({lower}–{upper})" if value != "–" else "", "interval")


def _figures(report: Contents) -> Iterator[str]:
    """A panel for each value of all but the last group column, with a few curves in each."""
    curves = report.curves
    *outer, inner = group_columns("survival", curves) or [None]
    panels = []
    for key, rows in grouped(curves, outer):
        caption = ", ".join(f"{n}: {_label(v)}" for n, v in zip(outer, key, strict=True))
        line = 0 if inner is None else pd.factorize(rows[inner], use_na_sentinel=False)[0]
        batches = np.broadcast_to(line // MOST_CURVES, len(rows))
        panels += [(caption, part.drop(columns=outer)) for _, part in rows.groupby(batches)]
    more = f" The first {MOST_PANELS} of {len(panels)} panels are shown." * (
        len(panels) > MOST_PANELS
    )
    note = f"Shading is the {100 * report.level:g}% interval. A dotted line is unreliable.{more}"
    yield _tag("p", note, "note")
    yield f"<div class='figures{' several' * (len(panels) > 1)}'>"
    for caption, rows in panels[:MOST_PANELS]:
        image = _image(rows, report, small=len(panels) > 1)
        yield f"<figure>{_tag('figcaption', caption)}{image}</figure>"
    yield "</div>"


def _image(rows: pd.DataFrame, report: Contents, small: bool) -> str:
    rows.attrs["time_unit"] = report.time_unit
    svg = panel(lambda ax: plot_survival_table(rows, ax=ax), report.measure, small)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return f'<img alt="{escape(report.measure)} by time since diagnosis" src="{source}">'
