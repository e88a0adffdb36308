"""Running the command: one message for any error, and output only when all has worked."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import netsurv_sk as ns
from netsurv_sk._command.inputs import Inputs, check_together, read_table
from netsurv_sk._command.options import make_parser
from netsurv_sk._core.errors import InputError, Message
from netsurv_sk._core.units import PER_YEAR
from netsurv_sk._core.writing import as_text, to_csv_bytes, write_whole
from netsurv_sk._plots.picture import picture

# The command's words for the names in the library's advice.
WORDS = {
    **{name: f"--table-{name}" for name in ("value", "kind", "per", "year", "name", "scale")},
    **{name: f"--{name}" for name in ("decimal", "encoding", "sheet", "by", "entry")},
    **{
        name: f"--{name.replace('_', '-')}"
        for name in ("alive_codes", "death_codes", "closing_date", "partial_dates")
    },
    "columns": "--table-column AXIS=COLUMN",
    **{f"{name}_unit": f"--{name}-unit" for name in ("time", "age")},
    **{f"{name}_unit_years": f"--{name}-unit years" for name in ("time", "age")},
    "strata": "",
    "formats": "",
    "durations": "Save it as numbers, or use --exit.",
    "dayfirst": "--dayfirst or --monthfirst",
    "recode": "Name the statuses that mean death with --death-codes.",
    "sex_codes": "give them with --male and --female",
    "day_counts": "write the column as dates or decimal years",
    "list_tables": "--list-tables",
    "late_methods": "--method ederer2 or pohar-perme",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = make_parser()
    args = parser.parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ns.NetSurvivalWarning)
            if args.list_tables:
                report = ns.datasets.list_rate_tables().to_string()
            elif args.cohort is not None:
                report = _tabulate(args)
            elif vars(args) | {"plot": None} == vars(parser.parse_args([])):
                report = _example(Path(args.plot or "net_survival.png"))
            else:
                raise InputError("Give the COHORT file, before any option that takes a list.")
        for message in dict.fromkeys(_one_line(warning.message) for warning in caught):
            print(f"{parser.prog}: warning: {message}", file=sys.stderr)
        encoding = sys.stdout.encoding or "utf-8"
        print(report.encode(encoding, "backslashreplace").decode(encoding))
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = _one_line(error) or "Out of memory."
        print(f"{parser.prog}: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _one_line(message: object) -> str:
    text = message.worded(WORDS) if isinstance(message, Message) else str(message)
    return " ".join(text.split())


def _example(path: Path) -> str:
    colrec = ns.datasets.load_colrec()
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", colrec, label="Colorectal cancer")
    write_whole({path: picture(path, lambda ax: fitter.plot(ax=ax, ylabel="Net survival"))})
    summary = fitter.summary_at_times([1, 5, 10]).rename_axis("years").reset_index()
    return (
        f"Net survival (Pohar Perme) of {len(colrec):,} Slovenian colorectal cancer patients, with "
        f"95% intervals\n{summary.round(4).to_string(index=False)}\nSaved the figure as {path}"
    )


def _tabulate(args: Namespace) -> str:
    check_together(args)
    targets = [Path(name).resolve() for name in (args.output, args.plot) if name]
    sources = {Path(name).resolve() for name in (args.cohort, *args.table)}
    if sources & set(targets) or len(set(targets)) < len(targets):
        raise InputError("--output and --plot must differ from each other and from the inputs.")
    inputs = Inputs(args, read_table(args))
    times = args.times or np.array([1, 5, 10]) * PER_YEAR[args.time_unit]

    table, files = _table(inputs, times), {}
    if args.output:
        cells = table.astype(object).where(table.notna(), "").map(as_text)
        files[Path(args.output)] = to_csv_bytes([list(map(as_text, table)), *cells.to_numpy()])
    if args.plot:
        curves = _table(inputs, np.linspace(args.given or 0, max(times), 121))
        files[Path(args.plot)] = picture(
            Path(args.plot), lambda ax: ns.plot_survival_table(curves, ax=ax)
        )
    write_whole(files)
    saved = [f"Saved {path}" for path in files]
    return "\n".join(saved if args.output else [*_printed(table), *saved])


def _table(inputs: Inputs, times: Any) -> pd.DataFrame:
    args, tables = inputs.args, []
    for tau in args.tau or [None]:
        table = ns.survival_table(
            inputs.estimator(tau),
            inputs.time,
            inputs.event,
            inputs.covariates,
            times=times,
            by=inputs.by,
            period=args.period and list(map(inputs.date, args.period)),
            given=args.given,
            entry=inputs.entry,
            weights=inputs.weights,
            cause=inputs.cause,
            n_jobs=args.jobs,
            progress=sys.stderr.isatty(),
        )
        if tau is not None:
            table.insert(len(inputs.by), "tau", tau)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _printed(table: pd.DataFrame) -> list[str]:
    """The table narrow enough for a terminal, with its reasons as numbered notes."""
    reasons = [reason for reason in table["reason"].unique() if reason]
    marks = table["reason"].map({reason: f"[{k + 1}]" for k, reason in enumerate(reasons)})
    shown = table.drop(columns=["effective_size", "unreliable", "reason"]).round(4)
    shown = shown.rename(columns={"observed_survival": "observed", "expected_survival": "expected"})
    if reasons:
        shown.insert(shown.shape[1], "unreliable", marks.fillna(""))
    notes = [f"[{k + 1}] {reason}" for k, reason in enumerate(reasons)]
    return [shown.to_string(index=False), *notes]
