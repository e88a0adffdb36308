"""From the command's options to a table, a cohort and an estimator."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import netsurv_sk as ns
from netsurv_sk._columns.checks import flags, reject
from netsurv_sk._columns.dates import age_on, ordered_days, to_days, warn_of_whole_years
from netsurv_sk._columns.labels import SEXES, plain
from netsurv_sk._columns.rows import named_column
from netsurv_sk._columns.spellings import looks_like_date
from netsurv_sk._command.options import FAMILIES, METHODS
from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._core.units import PER_YEAR, to_datetime
from netsurv_sk._files.cohorts.columns import KEEP, Options
from netsurv_sk._files.cohorts.read import load_cohort
from netsurv_sk._files.text import clean_name
from netsurv_sk._intake.follow_up import among, deaths
from netsurv_sk._rates.bundled import TABLES
from netsurv_sk.datasets._fetch import table_key


def check_together(args: Namespace) -> None:
    """Refuse an option that would be ignored."""
    takes_copula = args.method in ("pohar-perme", "weighted-km")
    for wrong, message in (
        (not args.table, "--table is needed: a life-table file, or a name from --list-tables"),
        (args.time and args.exit, "give --time or --exit, not both"),
        (args.age and args.birth, "give --age or --birth, not both"),
        (bool(args.male) != bool(args.female), "--male and --female go together"),
        (args.male and args.male == args.female, "--male and --female must differ"),
        (args.copula and not args.tau, "--copula needs --tau"),
        (args.tau and not takes_copula, f"--method {args.method} cannot take a copula"),
        (args.individual and not args.standardize, "--individual needs --standardize"),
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
        (args.alive_codes and not args.death_codes, "--alive-codes needs --death-codes"),
    ):
        if wrong:
            raise InputError(f"{message}.")


def read_table(args: Namespace) -> ns.RateTable:
    first, *more = args.table
    if not Path(first).is_file():
        file_options = (
            args.table_value,
            args.table_kind,
            args.table_per,
            args.table_year,
            args.table_name,
            args.table_scale,
            args.table_column,
        )
        if more or any(file_options):
            raise InputError(
                f"There is no file {first}. A table's name goes alone, without --table options."
            )
        if first.replace(".", "_") in TABLES:
            return ns.datasets.load_rate_table(first)
        try:
            key = table_key(first)
        except InputError as error:
            raise error.within(f"There is no file {first}. ") from None
        return ns.datasets.fetch_rate_table(key)
    return ns.read_rate_table(
        args.table,
        value=args.table_value,
        kind=args.table_kind,
        per=args.table_per,
        year=args.table_year,
        name=args.table_name,
        encoding=args.encoding,
        scale=args.table_scale,
        columns=dict(pair.split("=", 1) for pair in args.table_column),
        decimal=args.decimal,
    )


class Inputs:
    """The arguments of `survival_table`. Columns keep the file's names and row numbers."""

    def __init__(self, args: Namespace, table: ns.RateTable) -> None:
        by = list(dict.fromkeys(clean_name(name) for names in args.by for name in names.split(",")))
        dates = [name for name in (args.date, args.birth, args.exit) if name]
        options = Options(dates, by, args.dayfirst, args.decimal, args.encoding, args.sheet)
        options = options._replace(partial_dates=args.partial_dates and KEEP)
        self.frame, self.codes = load_cohort(args.cohort, options)
        self.args, self.by = args, [_ordered(self.column(name, "--by")) for name in by]
        self.entry, self.weights = (
            self.column(name, flag) if name else None
            for name, flag in ((args.entry, "--entry"), (args.weights, "--weights"))
        )
        self._follow_up()

        renamed = {"sex": args.sex} | dict(pair.split("=", 1) for pair in args.stratum)
        strata = {axis: clean_name(renamed.pop(axis, axis)) for axis in table.strata}
        if unknown := [axis for axis in renamed if axis != "sex"]:
            raise InputError(f"The table has no axis {unknown[0]!r}, only {listing(table.strata)}.")
        if "sex" not in strata and clean_name(args.sex) in self.frame:
            warn("The life table has no sex, so men and women get the same rates.")
        date = self.column(args.date, "--date")
        if not args.partial_dates:
            warn_of_whole_years(date)
        age = self._age(date)
        used = [age, date, *(self._stratum(axis, name) for axis, name in strata.items())]
        self.covariates = pd.DataFrame({column.name: column for column in used})
        self.rates = ns.RateTableTransformer(
            table,
            age=str(age.name),
            date=str(date.name),
            strata=strata,
            age_unit="years" if args.birth else args.age_unit,
            time_unit=args.time_unit,
            partial_dates=args.partial_dates,
        )

    def column(self, name: str, flag: str) -> pd.Series:
        return named_column(self.frame, clean_name(name), f"Name the right one with {flag}.")

    def _follow_up(self) -> None:
        args, status = self.args, self.column(self.args.status, "--status")
        if not args.death_codes and status.name in self.codes:
            status = status.map(
                {label: code for code, label in self.codes[str(status.name)].items()}
            )
        self.event: Any = status
        if args.death_codes:
            alive = args.alive_codes and self._codes(status, args.alive_codes)
            self.event = deaths(status, self._codes(status, args.death_codes), alive)
        self.cause = None
        if args.exit:
            dated = ns.follow_up_from_dates(
                self.frame[[]],
                birth=None,
                diagnosis=self.column(args.date, "--date"),
                exit=self.column(args.exit, "--exit"),
                status=(died := flags(pd.Series(self.event, status.index), "a death")),
                death_codes=died[died][:1].tolist(),
                closing_date=self.date(args.closing_date),
                partial_dates=args.partial_dates,
            )
            self.time, self.event = dated["time"] * PER_YEAR[args.time_unit], dated["status"]
        else:
            self.time = self.column(args.time or "time", "--time or --exit")
        if args.disease_codes:
            disease = among(status, self._codes(status, args.disease_codes))
            fatal = among(status, self._codes(status, args.death_codes or ["1"]))
            reject(disease & ~fatal, status, "is a disease code only", "Add it to --death-codes.")
            self.cause = disease & (pd.Series(self.event).to_numpy() == 1)

    def _age(self, date: pd.Series) -> pd.Series:
        if not self.args.birth:
            return self.column(self.args.age or "age", "--age or --birth")
        birth = self.column(self.args.birth, "--birth")
        born, day = ordered_days([birth, date], self.args.partial_dates)
        return pd.Series(age_on(day, born, date, birth), birth.index, name=f"age from {birth.name}")

    def date(self, written: str | None) -> Any:
        """A date given as an option, in the order that --dayfirst or --monthfirst says."""
        if written is None or not looks_like_date(written):
            return written
        return to_datetime(to_days(pd.Series([written], name="date option"), self.args.dayfirst))[0]

    def _stratum(self, axis: str, name: str) -> pd.Series:
        column = self.column(name, "--sex" if axis == "sex" else f"--stratum {axis}=COLUMN")
        if axis != "sex" or not self.args.male:
            return column
        sexes = {
            plain("", self._label(column, code)): sex
            for sex, code in (("male", self.args.male), ("female", self.args.female))
        }
        return column.map({label: sexes.get(plain("", label), label) for label in column.unique()})

    def _codes(self, column: pd.Series, codes: list[str]) -> list[Any]:
        """A code may be a label, the number behind a label, or several joined by commas."""
        labels = {plain("", label) for label in column.unique()}
        parts = [
            p for code in codes for p in ([code] if plain("", code) in labels else code.split(","))
        ]
        return [self._label(column, part) for part in parts]

    def _label(self, column: pd.Series, code: str) -> Any:
        labels = self.codes.get(str(column.name), {})
        return {plain("", key): label for key, label in labels.items()}.get(plain("", code), code)

    def estimator(self, tau: float | None) -> Any:
        args = self.args
        method: Any = METHODS[args.method]
        options: dict[str, Any] = {"alpha": args.alpha, "ci_method": args.ci_method}
        if args.method == "hakulinen":
            options["closing_date"] = self.date(args.closing_date)
        if tau is not None:
            rotated, _, family = (args.copula or "frank").rpartition("-")
            copula = FAMILIES[family](tau)
            options["copula"] = ns.Rotated(copula) if rotated else copula
            method = ns.CopulaPoharPerme if method is ns.PoharPermeFitter else method
        fitter = method(self.rates, **options)
        if not args.standardize:
            return fitter
        return ns.AgeStandardized(
            fitter, args.standardize, "individual" if args.individual else "traditional"
        )


def _ordered(labels: pd.Series) -> pd.Series:
    """Labels stay as written, but sort as numbers if they all are."""
    distinct = labels.dropna().unique()
    sexes = {label: plain(str(labels.name), label) for label in distinct}
    if len(distinct) > 2 and set(sexes.values()) <= set(SEXES.values()):  # M and m are one group
        return labels.map(sexes)
    if labels.dtype != object or pd.isna(numbers := pd.to_numeric(distinct, errors="coerce")).any():
        return labels
    return labels.astype(pd.CategoricalDtype(distinct[numbers.argsort(kind="stable")]))
