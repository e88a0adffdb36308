"""Running the command: one message for any error, and output only when all has worked."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import netsurv_sk as ns
from netsurv_sk._command.inputs import Inputs, check_together, read_table
from netsurv_sk._command.options import make_parser
from netsurv_sk._command.outputs import csv_files, printed
from netsurv_sk._command.precompile import precompile
from netsurv_sk._core.errors import InputError, Message
from netsurv_sk._core.progress import waiting
from netsurv_sk._core.writing import write_whole
from netsurv_sk._plots.axes import Axes
from netsurv_sk._plots.picture import picture
from netsurv_sk._reports.analysis import Analysis, Assumed
from netsurv_sk._reports.report import FORMATS, contents_of
from netsurv_sk._reports.words import NET, measure_and_method

FLAGS = (  # options whose flag has the library's name
    *("decimal", "encoding", "sheet", "by", "entry", "breaks", "logrank", "given", "formula"),
    *("variance", "max_age", "max_time", "life_table", "sampling_weights", "alive_codes"),
    *("death_codes", "closing_date", "partial_dates", "cluster"),
    *("period", "trend", "funnel", "suppress", "merge_below", "small_sample", "rate_factors"),
)
# The command's words for the names in the library's advice.
WORDS = {
    **{name: f"--table-{name}" for name in ("value", "kind", "per", "year", "name", "scale")},
    **{name: f"--{name.replace('_', '-')}" for name in FLAGS},
    "columns": "--table-column AXIS=COLUMN",
    **{f"{name}_unit": f"--{name}-unit" for name in ("time", "age")},
    **{f"{name}_unit_years": f"--{name}-unit years" for name in ("time", "age")},
    "strata": "",
    "interpolated": "a table with every year",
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
        bar = waiting("Working" if sys.stderr.isatty() else None)
        with warnings.catch_warnings(record=True) as caught, bar:
            warnings.simplefilter("always", ns.NetSurvivalWarning)
            if args.compile:
                if vars(args) | {"compile": False} != vars(parser.parse_args([])):
                    raise InputError("Give --compile alone, and then run the analysis.")
                report = precompile()
            elif args.list_tables:
                report = ns.datasets.list_rate_tables().to_string()
            elif args.cohort is not None:
                report = _tabulate(args, caught)
            elif vars(args) | {"plot": None} == vars(parser.parse_args([])):
                report = _example(Path(args.plot or "net_survival.png"))
            else:
                raise InputError("Give the COHORT file, before any option that takes a list.")
        for message in _distinct(caught):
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


def _distinct(caught: list[warnings.WarningMessage]) -> list[str]:
    return list(dict.fromkeys(_one_line(warning.message) for warning in caught))


def _one_line(message: object) -> str:
    text = message.worded(WORDS) if isinstance(message, Message) else str(message)
    return " ".join(" ".join([text, *getattr(message, "__notes__", ())]).split())


def _example(path: Path) -> str:
    colrec = ns.datasets.load_colrec()
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", colrec, label="Colorectal cancer")
    write_whole({path: picture(path, lambda ax: fitter.plot(ax=ax, ylabel="Net survival"))})
    summary = fitter.summary_at_times([1, 5, 10]).rename_axis("years").reset_index()
    return (
        f"Net survival (Pohar Perme) of {len(colrec):,} Slovenian colorectal cancer patients, with "
        f"95% intervals\n{summary.round(4).to_string(index=False)}\nSaved the figure as {path}"
    )


def _tabulate(args: Namespace, caught: list[warnings.WarningMessage]) -> str:
    check_together(args)
    output, plot = (Path(name) if name else None for name in (args.output, args.plot))
    _check_targets(args, [path for path in (output, plot) if path])
    inputs = Inputs(args, table := read_table(args))
    analysis, files, shown = inputs.analysis(), {}, []
    if output and (write := FORMATS.get(output.suffix.lower())):
        names = ", ".join(Path(name).name for name in args.table)
        reference = args.reference and Path(args.reference).name
        counts = {"File": Path(args.cohort).name, **inputs.counts}
        report = contents_of(analysis, args.title, names, reference, counts)
        files[output] = write(report.with_warnings(_distinct(caught)))
    elif output:
        files = csv_files(output, analysis.tables)
    else:
        shown = list(printed(analysis.tables))
    if plot:
        files[plot] = picture(plot, partial(_draw, analysis))
    _check_targets(args, list(files))
    write_whole(files)
    read = [f"Read {table.source}"] * bool(table.source)
    return "\n".join([*shown, *read, *(f"Saved {path}" for path in files)])


def _draw(analysis: Analysis, ax: Axes) -> None:
    """The funnel at the last time, the trend, or else the curves."""
    table, request = analysis.tables["survival"], analysis.request
    if analysis.funnel is not None:
        ns.plot_funnel(
            table.drop(columns=list(Assumed._fields), errors="ignore"), request.times[-1], ax=ax
        )
    elif request.trend is not None:
        ns.plot_survival_table(table, over="period", ax=ax)
    else:
        ns.plot_survival_table(analysis.curves(), ax=ax)
    ax.set_ylabel(ax.get_ylabel().replace(NET, measure_and_method(analysis)[0]))


def _check_targets(args: Namespace, paths: list[Path]) -> None:
    read = filter(None, (args.cohort, *args.table, args.standardize, args.reference))
    targets = {path.resolve() for path in paths}
    if len(targets) < len(paths) or targets & {Path(name).resolve() for name in read}:
        raise InputError("--output and --plot must differ from each other and from the inputs.")
