"""The entry point of the `netsurv-sk` command, which words the library's messages for a shell."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

import netsurv_sk as ns
from netsurv_sk._command.options import make_parser
from netsurv_sk._command.precompile import precompile
from netsurv_sk._command.tabulate import tabulate_cohort
from netsurv_sk._core.errors import InputError, Message
from netsurv_sk._core.progress import progress_bar
from netsurv_sk._core.writing import write_whole
from netsurv_sk._plots.picture import picture

# The library's arguments that have a flag of the same name, as `max_age` has --max-age.
FLAGS = (
    *("decimal", "encoding", "sheet", "by", "entry", "breaks", "logrank", "given", "formula"),
    *("variance", "max_age", "max_time", "life_table", "sampling_weights", "alive_codes"),
    *("death_codes", "closing_date", "partial_dates", "cluster"),
    *("period", "trend", "funnel", "suppress", "merge_below", "small_sample", "rate_factors"),
)
# The command's words for each name in braces in the library's advice; "" drops that advice.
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
    """Run the command, and return its exit status. Any error is one line, with no other output."""
    parser = make_parser()
    args = parser.parse_args(argv)
    progress = progress_bar("Working" if sys.stderr.isatty() else None)
    try:
        with warnings.catch_warnings(record=True) as caught, progress:
            warnings.simplefilter("always", ns.NetSurvivalWarning)

            def warnings_so_far() -> list[str]:
                return list(dict.fromkeys(_one_line(warning.message) for warning in caught))

            output = _run(parser, args, warnings_so_far)
        for message in warnings_so_far():
            print(f"{parser.prog}: warning: {message}", file=sys.stderr)
        encoding = sys.stdout.encoding or "utf-8"  # which may lack some letters of users' labels
        print(output.encode(encoding, "backslashreplace").decode(encoding))
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = _one_line(error) or "Out of memory."
        print(f"{parser.prog}: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _run(parser: ArgumentParser, args: Namespace, warnings_so_far: Callable[[], list[str]]) -> str:
    """Do the job that the options ask for, and return what to print."""
    defaults = vars(parser.parse_args([]))
    given = {name for name, value in vars(args).items() if value != defaults[name]}
    if args.compile:
        if given != {"compile"}:
            raise InputError("Give --compile alone, and then run the analysis.")
        return precompile()
    if args.list_tables:
        return ns.datasets.list_rate_tables().to_string()
    if args.cohort is not None:
        return tabulate_cohort(args, warnings_so_far)
    if given <= {"plot"}:
        return _example(Path(args.plot or "net_survival.png"))
    raise InputError("Give the COHORT file, before any option that takes a list.")


def _one_line(message: object) -> str:
    """Return an error or a warning in the command's words, on one line."""
    text = message.worded(WORDS) if isinstance(message, Message) else str(message)
    with_notes = " ".join([text, *getattr(message, "__notes__", ())])
    return " ".join(with_notes.split())


def _example(path: Path) -> str:
    """Fit the bundled cohort, save its curve at `path`, and return a summary."""
    colrec = ns.datasets.load_colrec()
    fitter = ns.PoharPermeFitter("slopop").fit("time", "status", colrec, label="Colorectal cancer")
    write_whole({path: picture(path, lambda ax: fitter.plot(ax=ax, ylabel="Net survival"))})
    summary = fitter.summary_at_times([1, 5, 10]).rename_axis("years").reset_index()
    return (
        f"Net survival (Pohar Perme) of {len(colrec):,} Slovenian colorectal cancer patients, with "
        f"95% intervals\n{summary.round(4).to_string(index=False)}\nSaved the figure as {path}"
    )
