"""The command's options, and the rules on which of them go together."""

import argparse
import re
from argparse import Namespace
from pathlib import Path
from typing import Any, NoReturn

import netsurv_sk as ns
from netsurv_sk._columns.partial import PARTIAL_DATE_RULES
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import PER_YEAR
from netsurv_sk._curves.uncertainty.intervals import CI_METHODS
from netsurv_sk._files.text import clean_name
from netsurv_sk._intake.standards import ICSS
from netsurv_sk._reports.report import FORMATS

METHODS = {
    "pohar-perme": ns.PoharPermeFitter,
    "ederer1": ns.EdererIFitter,
    "ederer2": ns.EdererIIFitter,
    "hakulinen": ns.HakulinenFitter,
    "weighted-km": ns.WeightedKaplanMeierFitter,
}
FAMILIES = {"frank": ns.Frank, "clayton": ns.Clayton, "gumbel": ns.Gumbel, "gaussian": ns.Gaussian}
COPULAS = [*FAMILIES, "rotated-clayton", "rotated-gumbel"]
BASELINES = ("spline", "piecewise", "weibull", "royston-parmar")

DESCRIPTION = """Tabulate net survival from a cohort file and a life table. With no cohort, run the
example: fit the bundled colorectal cohort and save net_survival.png."""
EXAMPLE = """example: netsurv-sk colon.dta --table popmort.dta --time surv_mm --time-unit months
--date dx --death-codes 1 2 --by sex"""


class OneLineParser(argparse.ArgumentParser):
    """A parser that fails with one line, as the command does for every other error."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class DefaultWord(str):
    """A default that can be told from the same word given by the user."""


class NamesOrFile(list[str]):
    """The choices of an option that takes one of these names, or else any file."""

    def __contains__(self, value: object) -> bool:
        return super().__contains__(value) or Path(str(value)).is_file()


class NumberList(argparse.Action):
    """An option that takes numbers, separated by spaces or by commas."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        try:
            numbers = [_number(part) for value in values for part in value.split(",") if part]
        except (ValueError, ZeroDivisionError):
            parser.error(f"{option_string} takes numbers, not {' '.join(values)}")
        setattr(namespace, self.dest, numbers)


def _number(text: str) -> float:
    """Read a number, or a fraction such as 1/12."""
    numerator, slash, denominator = text.partition("/")
    return float(numerator) / float(denominator) if slash else float(numerator)


def make_parser() -> OneLineParser:
    """Return the parser of every option."""
    # Abbreviations are off, so that a new option never breaks an old command.
    parser = OneLineParser(
        "netsurv-sk", description=DESCRIPTION, epilog=EXAMPLE, allow_abbrev=False
    )
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # for --tau -0.3,0.3
    add = parser.add_argument
    add(
        "cohort", nargs="?", metavar="COHORT", help="a CSV, Excel, Stata, SAS, SPSS or Parquet file"
    )
    add("--version", action="version", version=ns.__version__)
    add("--list-tables", action="store_true", help="list the tables that --table can name")
    add(
        "--compile",
        action="store_true",
        help="compile all numerical code now, as for a container image or a read-only install",
    )

    add = parser.add_argument_group("life table").add_argument
    add("--table", action="append", metavar="FILE_OR_NAME", help="repeat it to join several files")
    add("--table-value", metavar="COLUMN", help="the column of values, if several could be")
    add("--table-kind", choices=["rate", "qx", "prob"], help="what the values are, if unclear")
    add("--table-per", choices=["year", "day", "band"], help="what each value covers")
    add("--table-year", type=float, metavar="YEAR", help="the year of a table that gives none")
    add("--table-name", metavar="NAME", help="the sheet or R object to read")
    add("--table-scale", type=float, metavar="N", help="the values are per N people")
    add(
        "--table-column",
        action="append",
        default=[],
        metavar="AXIS=COLUMN",
        help="the header of age, year or sex, if it is not English",
    )

    add = parser.add_argument_group("cohort columns (case and spaces do not matter)").add_argument
    add("--time", metavar="COLUMN", help="follow-up from diagnosis (default: time)")
    add("--exit", metavar="COLUMN", help="date of exit, instead of --time")
    add("--status", default="status", metavar="COLUMN", help="vital status (default: status)")
    add(
        "--death-codes",
        nargs="+",
        metavar="CODE",
        help="statuses that mean death (default: 1, with 0 alive)",
    )
    add(
        "--alive-codes",
        nargs="+",
        metavar="CODE",
        help="statuses that mean censoring; any in neither list is then an error",
    )
    add("--age", metavar="COLUMN", help="age at diagnosis (default: age)")
    add("--birth", metavar="COLUMN", help="date of birth, instead of --age")
    add("--date", default="date", metavar="COLUMN", help="date of diagnosis (default: date)")
    add("--sex", default="sex", metavar="COLUMN", help="sex (default: sex)")
    add("--male", metavar="CODE", help="the code for male, if sex is coded")
    add("--female", metavar="CODE", help="the code for female")
    add(
        "--stratum",
        action="append",
        default=[],
        metavar="AXIS=COLUMN",
        help="another axis of the table",
    )
    add("--entry", metavar="COLUMN", help="time from diagnosis to late entry")
    add("--weights", metavar="COLUMN", help="how many patients each row stands for")
    add("--sampling-weights", metavar="COLUMN", help="survey or propensity weights")
    add("--cluster", metavar="COLUMN", help="labels of rows that are not independent")
    add("--id", metavar="COLUMN", help="labels of rows that are one patient's, with --entry")
    add(
        "--disease-codes",
        nargs="+",
        metavar="CODE",
        help="for weighted-km: the death codes of the disease",
    )
    add(
        "--time-unit",
        choices=PER_YEAR,
        default="years",
        help="of every time in and out (default: years)",
    )
    add("--age-unit", choices=PER_YEAR, default="years", help="of --age (default: years)")

    add = parser.add_argument_group("files, where they leave it unclear").add_argument
    add("--dayfirst", action="store_true", default=None, help="01/02/2000 is 1 February")
    add("--monthfirst", action="store_false", default=None, dest="dayfirst", help="it is 2 January")
    add(
        "--partial-dates",
        choices=PARTIAL_DATE_RULES,
        help="the day that stands for a month or a year alone",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="the code page, such as cp1250")
    add("--sheet", help="the cohort's sheet in a workbook")

    add = parser.add_argument_group("analysis").add_argument
    add("--method", choices=METHODS, default="pohar-perme", help="(default: pohar-perme)")
    add("--life-table", action="store_true", help="use intervals, with pohar-perme or ederer2")
    add(
        "--breaks",
        nargs="+",
        action=NumberList,
        metavar="TIME",
        help="the intervals' ends, or their one width, such as 1/12 (default: yearly)",
    )
    add("--reference", metavar="FILE_OR_NAME", help="all-cause survival under this life table")
    add("--copula", choices=COPULAS, help="the family for --tau (default: frank)")
    add("--tau", nargs="+", action=NumberList, help="one or more values of Kendall's tau")
    add(
        "--rate-factors",
        nargs="+",
        action=NumberList,
        metavar="FACTOR",
        help="one or more multiples of the life table's rates, each with every --tau",
    )
    add(
        "--times", nargs="+", action=NumberList, metavar="TIME", help="(default: 1, 5 and 10 years)"
    )
    add("--by", nargs="+", action="extend", default=[], metavar="COLUMN", help="the groups")
    add(
        "--standardize",
        "--standardise",
        choices=NamesOrFile(ICSS),
        metavar="NAME_OR_FILE",
        help="standardise to icss1, icss2, icss3, or a file of ages, other columns and weights",
    )
    add("--individual", action="store_true", help="standardise by Brenner's individual weights")
    add("--merge-below", type=float, metavar="N", help="join an age band of fewer to its neighbour")
    add("--small-sample", action="store_true", help="widen standardised limits for small bands")
    add(
        "--trend",
        nargs="+",
        action=NumberList,
        metavar="YEARS",
        help="periods of diagnosis, by one width or each first year; the last by period analysis",
    )
    add("--funnel", metavar="COLUMN", help="set the units of this --by column against the whole")
    add("--period", nargs=2, metavar=("FIRST_DAY", "LAST_DAY"), help="period analysis")
    add("--given", type=float, metavar="TIME", help="condition on reaching this time")
    add("--closing-date", metavar="DATE", help="the study's last day, for --exit or hakulinen")
    add("--max-age", type=float, metavar="AGE", help="censor at this attained age")
    add("--max-time", type=float, metavar="TIME", help="censor at this time from diagnosis")
    add("--crude", action="store_true", help="add the crude probabilities of death")
    add("--min-size", type=float, default=10, metavar="N", help="flag fewer at risk (default: 10)")
    add(
        "--variance", choices=["plug-in", "influence"], default="plug-in", help="(default: plug-in)"
    )
    add("--alpha", type=float, default=0.05, help="intervals have level 1 - alpha (default: 0.05)")
    add(
        "--ci-method",
        choices=CI_METHODS,
        default=DefaultWord("log"),
        help="(default: log; for a life table, log-log)",
    )
    add("--jobs", type=int, metavar="N", help="workers that share the groups")

    add = parser.add_argument_group("tests and regression").add_argument
    add(
        "--logrank",
        nargs="*",
        metavar="COLUMN",
        help="test between the --by groups, or between these within them",
    )
    add("--formula", help='regress the excess hazard on these terms, as "age + sex + C(stage)"')
    add("--baseline", choices=BASELINES, help="the regression's baseline (default: spline)")
    add("--df", type=int, metavar="N", help="its degrees of freedom")
    add("--knots", nargs="+", action=NumberList, metavar="TIME", help="its inner knots or cuts")

    add = parser.add_argument_group("output").add_argument
    add("--output", "-o", metavar="FILE", help="write .csv, or a report as .html or .xlsx")
    add("--suppress", type=int, metavar="N", help="hide counts under N, and groups of fewer")
    add("--title", help="the report's title")
    add("--plot", metavar="FILE", help="draw the curves, trend or funnel, as .png, .pdf or .svg")
    return parser


def column_names(given: list[str]) -> list[str]:
    """Return the distinct columns that an option names, by spaces or by commas, as read."""
    return list(dict.fromkeys(clean_name(name) for names in given for name in names.split(",")))


def check_combination(args: Namespace) -> None:
    """Refuse options that contradict one another, or one that would be ignored."""
    takes_copula = args.method in ("pohar-perme", "weighted-km")
    several_assumptions = any(len(values or ()) > 1 for values in (args.tau, args.rate_factors))
    rules = (
        (not args.table, "--table is needed: a life-table file, or a name from --list-tables"),
        (args.time and args.exit, "give --time or --exit, not both"),
        (args.age and args.birth, "give --age or --birth, not both"),
        (bool(args.male) != bool(args.female), "--male and --female go together"),
        (args.male and args.male == args.female, "--male and --female must differ"),
        (args.copula and not args.tau, "--copula needs --tau"),
        (args.tau and not takes_copula, f"--method {args.method} cannot take a copula"),
        (args.individual and not args.standardize, "--individual needs --standardize"),
        (
            (args.merge_below is not None or args.small_sample) and not args.standardize,
            "--merge-below and --small-sample need --standardize",
        ),
        (
            args.funnel
            and args.plot
            and (args.trend or several_assumptions or len(column_names(args.by)) > 1),
            "--plot draws one funnel: with other groups, periods, --tau or --rate-factors, write a "
            ".html report",
        ),
        (
            bool(args.disease_codes) != (args.method == "weighted-km"),
            "--method weighted-km and --disease-codes go together",
        ),
        (
            args.closing_date and not args.exit and args.method != "hakulinen",
            "--closing-date needs --exit or --method hakulinen",
        ),
        (args.jobs == 0, "--jobs cannot be 0"),
        (args.given and not args.times, "--given needs --times"),
        (any("=" not in pair for pair in args.stratum), "--stratum takes AXIS=COLUMN"),
        (any("=" not in pair for pair in args.table_column), "--table-column takes AXIS=COLUMN"),
        (args.breaks and not args.life_table, "--breaks needs --life-table"),
        (
            args.life_table and (args.tau or args.method not in ("pohar-perme", "ederer2")),
            "--life-table takes --method pohar-perme or ederer2, and no copula",
        ),
        (
            args.reference and (args.tau or args.life_table or args.method != "pohar-perme"),
            "--reference takes no other method, copula or --life-table",
        ),
        (
            not args.formula and (args.baseline or args.df is not None or args.knots),
            "--baseline, --df and --knots need --formula",
        ),
        (
            args.title and Path(args.output or "").suffix.lower() not in FORMATS,
            "--title needs an --output of .html or .xlsx",
        ),
        (args.alive_codes and not args.death_codes, "--alive-codes needs --death-codes"),
    )
    for is_broken, message in rules:
        if is_broken:
            raise InputError(f"{message}.")
