"""From the command's options to a table, a cohort and an estimator."""

import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import netsurv_sk as ns
from netsurv_sk._columns.checks import flags, reject
from netsurv_sk._columns.dates import age_on, ordered_days, to_days, warn_of_whole_years
from netsurv_sk._columns.labels import SEXES, plain
from netsurv_sk._columns.rows import named_column
from netsurv_sk._columns.spellings import looks_like_date
from netsurv_sk._command.options import FAMILIES, METHODS, Default
from netsurv_sk._command.standards import read_standard_file
from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._core.units import PER_YEAR, to_datetime
from netsurv_sk._files.cohorts.columns import CODE, KEEP_PARTIAL, CohortOptions
from netsurv_sk._files.cohorts.read import load_cohort
from netsurv_sk._files.text import clean_name
from netsurv_sk._intake.follow_up import among, deaths
from netsurv_sk._intake.standards import ICSS
from netsurv_sk._rates.bundled import TABLES
from netsurv_sk._reports.analysis import Analysis
from netsurv_sk._reports.report import FORMATS
from netsurv_sk.datasets._fetch import table_key


def check_together(args: Namespace) -> None:
    """Refuse an option that would be ignored."""
    takes_copula = args.method in ("pohar-perme", "weighted-km")
    several = any(len(values or ()) > 1 for values in (args.tau, args.rate_factors))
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
            (args.merge_below is not None or args.small_sample) and not args.standardize,
            "--merge-below and --small-sample need --standardize",
        ),
        (
            args.funnel and args.plot and (args.trend or several or _names(args.by)[1:]),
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
        return _named_table(first)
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


def _named_table(name: str) -> ns.RateTable:
    if name.replace(".", "_") in TABLES:
        return ns.datasets.load_rate_table(name)
    try:
        key = table_key(name)
    except InputError as error:
        raise error.within(f"There is no file {name}. ") from None
    return ns.datasets.fetch_rate_table(key)


def _reference_table(args: Namespace) -> ns.RateTable:
    if not Path(args.reference).is_file():
        return _named_table(args.reference)
    return ns.read_rate_table(args.reference, encoding=args.encoding, decimal=args.decimal)


def _names(given: list[str]) -> list[str]:
    return list(dict.fromkeys(clean_name(name) for names in given for name in names.split(",")))


class Inputs:
    """The arguments of the analysis. Columns keep the file's names and row numbers."""

    def __init__(self, args: Namespace, table: ns.RateTable) -> None:
        by, tested = _names(args.by), _names(args.logrank or [])
        labels = [*by, *tested, *filter(None, [args.cluster, args.id])]
        dates = [name for name in (args.date, args.birth, args.exit) if name]
        options = CohortOptions(
            dates, labels, args.dayfirst, args.decimal, args.encoding, args.sheet
        )
        options = options._replace(partial_dates=args.partial_dates and KEEP_PARTIAL)
        self.frame, self.codes = load_cohort(args.cohort, options)
        self.args, self.by = args, [_ordered(self.column(name, "--by")) for name in by]
        self.tested = [_ordered(self.column(name, "--logrank")) for name in tested]
        self.design = {
            name: self.column(column, f"--{name.replace('_', '-')}")
            for name in ("entry", "weights", "sampling_weights", "cluster", "id")
            if (column := getattr(args, name))
        }
        self._follow_up()

        renamed = {"sex": args.sex} | dict(pair.split("=", 1) for pair in args.stratum)
        reference = args.reference and _reference_table(args)
        axes = {
            axis: clean_name(renamed.pop(axis, axis))
            for axis in table.strata | (reference.strata if reference else {})
        }
        strata = {axis: axes[axis] for axis in table.strata}
        if unknown := [axis for axis in renamed if axis != "sex"]:
            raise InputError(f"The table has no axis {unknown[0]!r}, only {listing(table.strata)}.")
        if "sex" not in strata and clean_name(args.sex) in self.frame:
            warn("The life table has no sex, so men and women get the same rates.")
        date = self.column(args.date, "--date")
        if not args.partial_dates:
            warn_of_whole_years(date)
        age = self._age(date)
        used = [age, date, *(self._stratum(axis, name) for axis, name in axes.items())]
        self.standard = self._standard(axes.get("sex"))
        if isinstance(self.standard, pd.Series):
            levels = [name for name in self.standard.index.names if name != "age"]
            used = [*(self.frame[name] for name in levels), *used]
        # A formula may name any column, and "age" if that comes from --birth.
        others = [age.rename("age"), *(column for _, column in self.frame.items())]
        columns = {c.name: c for c in ([*others, *used] if args.formula else used)}
        if args.formula:
            columns |= {name: _as_read(columns[name]) for name in _names(labels)}
        self.covariates = pd.DataFrame(columns)
        self.reference = reference and ns.RateTableTransformer(
            reference, strata={axis: axes[axis] for axis in reference.strata}
        )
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
        tally = self.column(args.status, "--status").value_counts(sort=False)
        self.counts = {f"Status in the file: {label}": n for label, n in tally[tally > 0].items()}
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
            if args.closing_date:
                late = int(died.sum() - self.event.sum())
                self.counts[f"Deaths after {args.closing_date}, taken as alive on that day"] = late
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
        return self._sexes(column) if axis == "sex" else column

    def _sexes(self, column: pd.Series) -> pd.Series:
        if not self.args.male:
            return column
        sexes = {
            plain("", self._label(column, code)): sex
            for sex, code in (("male", self.args.male), ("female", self.args.female))
        }
        return column.map({label: sexes.get(plain("", label), label) for label in column.unique()})

    def _standard(self, sex: str | None) -> Any:
        """A file's labels may be codes, as those of the flags may."""
        args = self.args
        if not args.standardize or args.standardize in ICSS:
            return args.standardize
        options = CohortOptions((), (), None, args.decimal, args.encoding)
        others = [name for name in self.frame if name != clean_name(args.age or "age")]
        weights = read_standard_file(args.standardize, options, others)
        cells = weights.index.to_frame(index=False)
        for name, codes in cells.drop(columns="age", errors="ignore").items():
            labels = codes.astype(object).map(partial(self._label, codes))
            cells[name] = self._sexes(labels) if name == sex else labels
        return weights.set_axis(pd.MultiIndex.from_frame(cells))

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
        options = {
            name: getattr(args, name) for name in ("alpha", "variance", "max_age", "max_time")
        }
        if not isinstance(args.ci_method, Default):
            options["ci_method"] = args.ci_method
        if args.life_table:
            width = args.breaks and len(args.breaks) == 1
            options |= {"method": args.method, "breaks": args.breaks[0] if width else args.breaks}
            method = ns.LifeTableFitter
        if self.reference:
            method, options["reference"] = ns.ReferenceAdjustedFitter, self.reference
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
        kind = "individual" if args.individual else "traditional"
        return ns.AgeStandardized(
            fitter,
            self.standard,
            kind,
            merge_below=args.merge_below,
            small_sample=args.small_sample,
        )

    def analysis(self) -> Analysis:
        args = self.args
        options = self.design | {
            "by": self.by,
            "period": args.period and list(map(self.date, args.period)),
            "given": args.given,
            "cause": self.cause,
            "crude": args.crude,
            "min_size": args.min_size,
            "trend": args.trend[0] if len(args.trend or ()) == 1 else args.trend,
            "suppress": args.suppress,
            "n_jobs": args.jobs,
            "progress": sys.stderr.isatty(),
        }
        model = {"baseline": args.baseline, "df": args.df, "breakpoints": args.knots}
        return Analysis(
            {tau: self.estimator(tau) for tau in args.tau or [None]},
            # By its name, a formula that uses the status is caught however that is coded.
            (
                self.time,
                pd.Series(self.event, self.frame.index, name=clean_name(args.status)),
                self.covariates,
            ),
            args.times or _usual_times(args),
            options,
            None if args.logrank is None else self.tested or True,
            args.formula,
            {name: value for name, value in model.items() if value is not None},
            args.funnel and clean_name(args.funnel),
            args.rate_factors,
        )


def _usual_times(args: Namespace) -> list[float]:
    """1, 5 and 10 years, but nothing past --max-time."""
    times = (years * PER_YEAR[args.time_unit] for years in (1, 5, 10))
    return [min(time, args.max_time or time) for time in times]


def _as_read(labels: pd.Series) -> pd.Series:
    """A column that was kept as text for its labels, as a formula would else have seen it."""
    cells = labels.dropna().unique()
    if labels.dtype != object or any(CODE.fullmatch(str(cell)) for cell in cells):
        return labels
    numbers = pd.to_numeric(labels, errors="coerce")
    return numbers if numbers.count() == labels.count() else labels


def _ordered(labels: pd.Series) -> pd.Series:
    """Labels stay as written, but sort as numbers if they all are."""
    distinct = labels.dropna().unique()
    sexes = {label: plain(str(labels.name), label) for label in distinct}
    if len(distinct) > 2 and set(sexes.values()) <= set(SEXES.values()):  # M and m are one group
        return labels.map(sexes)
    if labels.dtype != object or pd.isna(numbers := pd.to_numeric(distinct, errors="coerce")).any():
        return labels
    return labels.astype(pd.CategoricalDtype(distinct[numbers.argsort(kind="stable")]))
