"""The command's main job: analysing a cohort file, and printing or saving the tables."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import netsurv_sk as ns
from netsurv_sk._analyses.suppression import COUNTS
from netsurv_sk._command.inputs import CommandInputs, read_table
from netsurv_sk._command.options import FAMILIES, METHODS, DefaultWord, check_combination
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import PER_YEAR
from netsurv_sk._core.writing import as_text, check_csv_name, to_csv_bytes, write_whole
from netsurv_sk._files.text import clean_name
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.picture import picture
from netsurv_sk._reports.analysis import Analysis, Assumed
from netsurv_sk._reports.report import FORMATS, contents_of
from netsurv_sk._reports.words import NET, measure_and_method

# To fit a terminal, some columns are left out there, and some get shorter names.
NOT_PRINTED = (
    *("effective_size", "reason", "entrants", "effective_at_risk"),
    *("interval_observed", "interval_expected", "interval_net"),
)
SHORT_NAMES = {
    "observed_survival": "observed",
    "expected_survival": "expected",
    "crude_disease_lower": "lower",
    "crude_disease_upper": "upper",
    "crude_other_lower": "lower",
    "crude_other_upper": "upper",
}


def tabulate_cohort(args: Namespace, warnings_so_far: Callable[[], list[str]]) -> str:
    """Run the analysis, write its files, and return what to print.

    Nothing is written until everything has been computed. A report lists the `warnings_so_far`.
    """
    check_combination(args)
    output = Path(args.output) if args.output else None
    plot = Path(args.plot) if args.plot else None
    _check_targets(args, [path for path in (output, plot) if path])
    table = read_table(args)
    inputs = CommandInputs(args, table)
    analysis = _analysis(args, inputs)

    lines: list[str] = []
    files: dict[Path, bytes] = {}
    if output is None:
        lines += _printed(analysis.tables)
    elif output.suffix.lower() in FORMATS:
        table_names = ", ".join(Path(name).name for name in args.table)
        reference_name = Path(args.reference).name if args.reference else None
        counts = {"File": Path(args.cohort).name, **inputs.counts}
        report = contents_of(analysis, args.title, table_names, reference_name, counts)
        files[output] = FORMATS[output.suffix.lower()](report.with_warnings(warnings_so_far()))
    else:
        files = _csv_files(output, analysis.tables)
    if plot:
        files[plot] = picture(plot, partial(_draw, analysis))
    _check_targets(args, list(files))  # again, now that the further CSV files are known
    write_whole(files)

    if table.source:
        lines.append(f"Read {table.source}")
    lines += [f"Saved {path}" for path in files]
    return "\n".join(lines)


def _check_targets(args: Namespace, paths: list[Path]) -> None:
    """Refuse to write one file twice, or over an input."""
    inputs = filter(None, (args.cohort, *args.table, args.standardize, args.reference))
    targets = {path.resolve() for path in paths}
    if len(targets) < len(paths) or targets & {Path(name).resolve() for name in inputs}:
        raise InputError("--output and --plot must differ from each other and from the inputs.")


# From options to an analysis


def _analysis(args: Namespace, inputs: CommandInputs) -> Analysis:
    """Return the same analysis as `survival_report` makes from Python's arguments."""
    table_options = inputs.design | {
        "by": inputs.by,
        "period": list(map(inputs.date_option, args.period)) if args.period else None,
        "given": args.given,
        "cause": inputs.cause,
        "crude": args.crude,
        "min_size": args.min_size,
        "trend": _one_or_list(args.trend),
        "suppress": args.suppress,
        "n_jobs": args.jobs,
        "progress": sys.stderr.isatty(),
    }
    model_options = {"baseline": args.baseline, "df": args.df, "breakpoints": args.knots}
    # Under the status column's name, a formula that uses the status is caught, however it is coded.
    event = pd.Series(inputs.event, inputs.frame.index, name=clean_name(args.status))
    logrank: Any = None
    if args.logrank is not None:
        logrank = inputs.tested or True  # the flag alone tests between the --by groups
    return Analysis(
        estimators={tau: _estimator(args, inputs, tau) for tau in args.tau or [None]},
        data=(inputs.time, event, inputs.covariates),
        times=args.times or _default_times(args),
        options=table_options,
        logrank=logrank,
        formula=args.formula,
        model_options={name: value for name, value in model_options.items() if value is not None},
        funnel=clean_name(args.funnel) if args.funnel else None,
        rate_factors=args.rate_factors,
    )


def _estimator(args: Namespace, inputs: CommandInputs, tau: float | None) -> Any:
    """Return the estimator that the options describe, under one value of --tau or none."""
    estimator_type: Any = METHODS[args.method]
    options = {name: getattr(args, name) for name in ("alpha", "variance", "max_age", "max_time")}
    if not isinstance(args.ci_method, DefaultWord):  # a life table has a default of its own
        options["ci_method"] = args.ci_method
    if args.life_table:
        estimator_type = ns.LifeTableFitter
        options |= {"method": args.method, "breaks": _one_or_list(args.breaks)}
    if inputs.reference is not None:
        estimator_type = ns.ReferenceAdjustedFitter
        options["reference"] = inputs.reference
    if args.method == "hakulinen":
        options["closing_date"] = inputs.date_option(args.closing_date)
    if tau is not None:
        # "rotated-clayton" splits in two; for a plain family, `rotated` is empty.
        rotated, _, family = (args.copula or "frank").rpartition("-")
        copula = FAMILIES[family](tau)
        options["copula"] = ns.Rotated(copula) if rotated else copula
        if estimator_type is ns.PoharPermeFitter:
            estimator_type = ns.CopulaPoharPerme
    estimator = estimator_type(inputs.rates, **options)
    if not args.standardize:
        return estimator
    return ns.AgeStandardized(
        estimator,
        inputs.standard,
        "individual" if args.individual else "traditional",
        merge_below=args.merge_below,
        small_sample=args.small_sample,
    )


def _one_or_list(numbers: list[float] | None) -> float | list[float] | None:
    """Return a single number by itself, since it then means a width and not a list of starts."""
    return numbers[0] if numbers and len(numbers) == 1 else numbers


def _default_times(args: Namespace) -> list[float]:
    """Return 1, 5 and 10 years in the unit of time, but nothing past --max-time."""
    times = [years * PER_YEAR[args.time_unit] for years in (1, 5, 10)]
    return [min(time, args.max_time) for time in times] if args.max_time else times


# Output


def _draw(analysis: Analysis, ax: Axes) -> None:
    """Draw the funnel at the last time, or the trend, or else the curves."""
    table = analysis.tables["survival"]
    if analysis.funnel is not None:
        without_assumptions = table.drop(columns=list(Assumed._fields), errors="ignore")
        ns.plot_funnel(without_assumptions, analysis.request.times[-1], ax=ax)
    elif analysis.request.trend is not None:
        ns.plot_survival_table(table, over="period", ax=ax)
    else:
        ns.plot_survival_table(analysis.curves(), ax=ax)
    ax.set_ylabel(ax.get_ylabel().replace(NET, measure_and_method(analysis)[0]))


def _csv_files(path: Path, tables: dict[str, pd.DataFrame]) -> dict[Path, bytes]:
    """Return the survival table as CSV under `path`, and each other one under a name beside it."""
    check_csv_name(path)
    files = {}
    for name, table in tables.items():
        cells = _with_whole_counts(table).astype(object).where(table.notna(), "").map(as_text)
        target = path if name == "survival" else path.with_stem(f"{path.stem}_{name}")
        files[target] = to_csv_bytes([list(map(as_text, table.columns)), *cells.to_numpy()])
    return files


def _with_whole_counts(table: pd.DataFrame) -> pd.DataFrame:
    """Make integers again of the counts that became floats when one was suppressed."""
    counts = table.filter(COUNTS).select_dtypes(float)
    return table.astype({name: "Int64" for name in counts if not (counts[name] % 1).any()})


def _printed(tables: dict[str, pd.DataFrame]) -> Iterator[str]:
    """Yield the tables as text for a terminal, with their reasons as numbered notes."""
    for name, table in tables.items():
        if table.empty:  # as a regression's ratios are, if all its effects are curves
            continue
        if name != "survival":
            yield f"\n{name.replace('_', ' ').capitalize()}"
        shown = _with_whole_counts(table).drop(columns=list(NOT_PRINTED), errors="ignore")
        shown = shown.rename(columns=SHORT_NAMES).round(4)
        if "p" in table:
            shown["p"] = table["p"].map("{:.3g}".format)

        is_unreliable = table.get("unreliable", pd.Series(False, table.index))
        if not is_unreliable.any():
            shown = shown.drop(columns="unreliable", errors="ignore")
        reasons = [reason for reason in dict.fromkeys(table.get("reason", ())) if reason]
        marks = {reason: f"[{number}]" for number, reason in enumerate(reasons, start=1)}
        if marks:
            row_marks = table["reason"].map(marks).fillna("")
            for column, rows in (("unreliable", is_unreliable), ("note", ~is_unreliable)):
                if (row_marks[rows] != "").any():
                    shown[column] = row_marks.where(rows, "")
        yield shown.to_string(index=False).replace("<NA>", " NaN")
        yield from (f"{mark} {reason}" for reason, mark in marks.items())
