"""Reading what the command's options name: the life table, the cohort and the standard."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import netsurv_sk as ns
from netsurv_sk._columns.checks import as_booleans, reject
from netsurv_sk._columns.dates import age_on, ordered_days, to_days, warn_of_whole_years
from netsurv_sk._columns.labels import SEXES, normalized_label
from netsurv_sk._columns.rows import named_column
from netsurv_sk._columns.spellings import looks_like_date
from netsurv_sk._columns.storage import widened
from netsurv_sk._command.options import column_names
from netsurv_sk._core.errors import InputError, listing, warn
from netsurv_sk._core.units import PER_YEAR, to_datetime
from netsurv_sk._files.cohorts.columns import CODE, KEEP_PARTIAL, CohortOptions
from netsurv_sk._files.cohorts.read import load_cohort
from netsurv_sk._files.rates.vocabulary import parse_age
from netsurv_sk._files.source import reading
from netsurv_sk._files.text import clean_name
from netsurv_sk._intake.follow_up import among, deaths
from netsurv_sk._intake.standards import AGE, ICSS, standard_weights
from netsurv_sk._rates.bundled import TABLES
from netsurv_sk.datasets._fetch import table_key

# The optional columns that `survival_table` takes under the names of their flags.
DESIGN_COLUMNS = ("entry", "weights", "sampling_weights", "cluster", "id")


def read_table(args: Namespace) -> ns.RateTable:
    """Return the rate table of --table, which is one or more files, or a table's name."""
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
        return _table_by_name(first)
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


def _table_by_name(name: str) -> ns.RateTable:
    """Load a bundled table, or else fetch one."""
    if name.replace(".", "_") in TABLES:
        return ns.datasets.load_rate_table(name)
    try:
        key = table_key(name)
    except InputError as error:
        raise error.within(f"There is no file {name}. ") from None
    return ns.datasets.fetch_rate_table(key)


def _read_reference_table(args: Namespace) -> ns.RateTable:
    if not Path(args.reference).is_file():
        return _table_by_name(args.reference)
    return ns.read_rate_table(args.reference, encoding=args.encoding, decimal=args.decimal)


class CommandInputs:
    """The cohort file's columns, each in the role that the options give it.

    Every series keeps the file's column name and row numbers, so that errors point into the file.

    Attributes
    ----------
    time, event, cause
        The follow-up. `cause` is None without --disease-codes.
    covariates : DataFrame
        The columns that the rate tables, the standard and any formula need.
    by, tested : list of Series
        The groups of --by and of --logrank.
    design : dict of Series
        Those of `DESIGN_COLUMNS` that were given.
    rates, reference : RateTableTransformer
        The life table, and that of --reference or None.
    standard : str, Series or None
        The standard population.
    counts : dict
        Numbers of patients, by what a report says of them.
    """

    def __init__(self, args: Namespace, table: ns.RateTable) -> None:
        self.args = args
        by, tested = column_names(args.by), column_names(args.logrank or [])
        label_columns = [*by, *tested, *filter(None, [args.cluster, args.id])]
        self.frame, self._value_labels = load_cohort(args.cohort, self._file_options(label_columns))
        self.by = [_as_groups(self._column(name, "--by")) for name in by]
        self.tested = [_as_groups(self._column(name, "--logrank")) for name in tested]
        self.design = {
            role: self._column(getattr(args, role), f"--{role.replace('_', '-')}")
            for role in DESIGN_COLUMNS
            if getattr(args, role)
        }
        self._read_follow_up()

        reference = _read_reference_table(args) if args.reference else None
        column_of_axis = self._columns_of_strata(table, reference)
        date = self._column(args.date, "--date")
        if not args.partial_dates:
            warn_of_whole_years(date)
        age = self._age(date)
        strata = [self._stratum(axis, name) for axis, name in column_of_axis.items()]
        self.standard = self._read_standard(column_of_axis.get("sex"))
        self.covariates = self._covariates(age, [date, *strata], label_columns)

        self.rates = ns.RateTableTransformer(
            table,
            age=str(age.name),
            date=str(date.name),
            strata={axis: column_of_axis[axis] for axis in table.strata},
            age_unit="years" if args.birth else args.age_unit,
            time_unit=args.time_unit,
            partial_dates=args.partial_dates,
        )
        self.reference = None
        if reference is not None:
            reference_strata = {axis: column_of_axis[axis] for axis in reference.strata}
            self.reference = ns.RateTableTransformer(reference, strata=reference_strata)

    def date_option(self, written: str | None) -> Any:
        """Read a date that was given as an option, in the order of --dayfirst or --monthfirst."""
        if written is None or not looks_like_date(written):
            return written
        return to_datetime(to_days(pd.Series([written], name="date option"), self.args.dayfirst))[0]

    def _file_options(self, label_columns: list[str]) -> CohortOptions:
        """Say how to read the file. Labels stay text, so that 01 is shown as it was written."""
        args = self.args
        return CohortOptions(
            dates=[name for name in (args.date, args.birth, args.exit) if name],
            text=label_columns,
            dayfirst=args.dayfirst,
            decimal=args.decimal,
            encoding=args.encoding,
            sheet=args.sheet,
            # Partial dates are completed later and together, so that they stay in order.
            partial_dates=KEEP_PARTIAL if args.partial_dates else None,
        )

    def _column(self, name: str, flag: str) -> pd.Series:
        return named_column(self.frame, clean_name(name), f"Name the right one with {flag}.")

    # Follow-up

    def _read_follow_up(self) -> None:
        """Set `time`, `event`, `cause` and `counts`."""
        args = self.args
        status = self._column(args.status, "--status")
        tally = status.value_counts(sort=False)
        self.counts = {f"Status in the file: {label}": n for label, n in tally[tally > 0].items()}

        self.event: Any
        if args.death_codes:
            alive = self._labels(status, args.alive_codes) if args.alive_codes else None
            self.event = deaths(status, self._labels(status, args.death_codes), alive)
        else:
            # The default, that 1 is a death, is about the numbers behind any value labels.
            if status.name in self._value_labels:
                labels = self._value_labels[str(status.name)]
                status = status.map({label: code for code, label in labels.items()})
            self.event = status

        if args.exit:
            self._follow_up_from_dates(as_booleans(pd.Series(self.event, status.index), "a death"))
        else:
            self.time = self._column(args.time or "time", "--time or --exit")

        self.cause = None
        if args.disease_codes:
            of_disease = among(status, self._labels(status, args.disease_codes))
            is_death = among(status, self._labels(status, args.death_codes or ["1"]))
            remedy = "Add it to --death-codes."
            reject(of_disease & ~is_death, status, "is a disease code only", remedy)
            self.cause = of_disease & (pd.Series(self.event).to_numpy() == 1)

    def _follow_up_from_dates(self, died: Any) -> None:
        """Set `time` from --date and --exit, and censor `event` at any --closing-date."""
        args = self.args
        dated = ns.follow_up_from_dates(
            # Only the index is needed, since the columns are given as series.
            self.frame[[]],
            birth=None,
            diagnosis=self._column(args.date, "--date"),
            exit=self._column(args.exit, "--exit"),
            status=died,
            death_codes=[True] if died.any() else [],  # a code that never occurs is an error
            closing_date=self.date_option(args.closing_date),
            partial_dates=args.partial_dates,
        )
        self.time = dated["time"] * PER_YEAR[args.time_unit]
        self.event = dated["status"]
        if args.closing_date:
            n_later = int(died.sum() - self.event.sum())
            self.counts[f"Deaths after {args.closing_date}, taken as alive on that day"] = n_later

    # Covariates

    def _columns_of_strata(
        self, table: ns.RateTable, reference: ns.RateTable | None
    ) -> dict[str, str]:
        """Return the name of the cohort's column for each stratum of either table."""
        named = {"sex": self.args.sex} | dict(pair.split("=", 1) for pair in self.args.stratum)
        axes = table.strata if reference is None else table.strata | reference.strata
        for axis in named:
            if axis != "sex" and axis not in axes:
                raise InputError(f"The table has no axis {axis!r}, only {listing(table.strata)}.")
        if "sex" not in table.strata and clean_name(self.args.sex) in self.frame:
            warn("The life table has no sex, so men and women get the same rates.")
        return {axis: clean_name(named.get(axis, axis)) for axis in axes}

    def _age(self, date: pd.Series) -> pd.Series:
        """Return the column of --age, or the age on each `date` from --birth."""
        if not self.args.birth:
            return self._column(self.args.age or "age", "--age or --birth")
        birth = self._column(self.args.birth, "--birth")
        born, day = ordered_days([birth, date], self.args.partial_dates)
        return pd.Series(age_on(day, born, date, birth), birth.index, name=f"age from {birth.name}")

    def _stratum(self, axis: str, name: str) -> pd.Series:
        if axis == "sex":
            return self._decoded_sexes(self._column(name, "--sex"))
        return self._column(name, f"--stratum {axis}=COLUMN")

    def _decoded_sexes(self, column: pd.Series) -> pd.Series:
        """Replace the codes of --male and --female by those words."""
        if not self.args.male:
            return column
        sexes = {
            normalized_label("", self._label(column, self.args.male)): "male",
            normalized_label("", self._label(column, self.args.female)): "female",
        }
        return column.map(
            {label: sexes.get(normalized_label("", label), label) for label in column.unique()}
        )

    def _covariates(
        self, age: pd.Series, others: list[pd.Series], label_columns: list[str]
    ) -> pd.DataFrame:
        """Return the frame of `age`, the `others`, and what the standard and any formula need."""
        columns = [age, *others]
        if isinstance(self.standard, pd.Series):
            levels = [name for name in self.standard.index.names if name != "age"]
            columns = [*(self.frame[name] for name in levels), *columns]
        if not self.args.formula:
            return pd.DataFrame({column.name: column for column in columns})
        # A formula may name any column, and "age" even if that comes from --birth.
        columns = [age.rename("age"), *(column for _, column in self.frame.items()), *columns]
        by_name = {column.name: column for column in columns}
        for name in column_names(label_columns):
            by_name[name] = _as_numbers_if_possible(by_name[name])
        return pd.DataFrame(by_name)

    def _read_standard(self, sex_column: str | None) -> Any:
        """Return the name of a standard, or its file's weights with the cohort's own labels."""
        args = self.args
        if not args.standardize or args.standardize in ICSS:
            return args.standardize
        options = CohortOptions(dates=(), decimal=args.decimal, encoding=args.encoding)
        cohort_columns = [name for name in self.frame if name != clean_name(args.age or "age")]
        weights = _read_standard_file(args.standardize, options, cohort_columns)
        cells = weights.index.to_frame(index=False)
        for name, codes in cells.drop(columns="age", errors="ignore").items():
            labels = codes.astype(object).map(partial(self._label, codes))
            cells[name] = self._decoded_sexes(labels) if name == sex_column else labels
        return weights.set_axis(pd.MultiIndex.from_frame(cells))

    # Codes on the command line. They are compared by `normalized_label` with no axis (""), which
    # ignores case, padding and the type of number, so that "1" matches 1.0.

    def _labels(self, column: pd.Series, codes: list[str]) -> list[Any]:
        """Return the `_label` of each code. "1,2" is two codes, unless the column holds it."""
        present = {normalized_label("", label) for label in column.unique()}
        single_codes = []
        for code in codes:
            single_codes += [code] if normalized_label("", code) in present else code.split(",")
        return [self._label(column, code) for code in single_codes]

    def _label(self, column: pd.Series, code: str) -> Any:
        """Return the value label that the file gives this `code` of a column, or else the code."""
        labels = self._value_labels.get(str(column.name), {})
        by_code = {normalized_label("", key): label for key, label in labels.items()}
        return by_code.get(normalized_label("", code), code)


def _as_numbers_if_possible(labels: pd.Series) -> pd.Series:
    """Undo the reading of a column as text, so that --by does not change what a formula means."""
    labels = widened(labels)  # pandas 3 has a type of its own for text
    if labels.dtype != object or any(CODE.fullmatch(str(c)) for c in labels.dropna().unique()):
        return labels
    numbers = pd.to_numeric(labels, errors="coerce")
    return numbers if numbers.count() == labels.count() else labels


def _as_groups(labels: pd.Series) -> pd.Series:
    """Return labels as they were written, but sorting as numbers if they all are."""
    distinct = labels.dropna().unique()
    sexes = {label: normalized_label(str(labels.name), label) for label in distinct}
    # More than two labels for two sexes are several spellings: M and m are one group.
    if len(distinct) > 2 and set(sexes.values()) <= set(SEXES.values()):
        return labels.map(sexes)
    if labels.dtype != object:
        return labels
    numbers = pd.to_numeric(distinct, errors="coerce")
    if pd.isna(numbers).any():
        return labels
    return labels.astype(pd.CategoricalDtype(distinct[numbers.argsort(kind="stable")]))


def _read_standard_file(path: str, options: CohortOptions, cohort_columns: list[str]) -> pd.Series:
    """Read weights by age, written as 15 or 15-44, and by any of the `cohort_columns`."""
    frame = load_cohort(path, options).frame

    def may_be_weights(name: str) -> bool:
        return "weight" in name or not (AGE.search(name) or name in cohort_columns)

    with reading(Path(path).name):
        weight_columns = [name for name in frame if "weight" in name]
        if frame.shape[1] == 2 and len(weight_columns) != 1:
            # Two columns may have any headers. The weights are second, unless the names say not.
            weight_columns = [sorted(frame, key=may_be_weights)[1]]
        cells = frame.drop(columns=weight_columns)
        age_columns = [name for name in cells if AGE.search(name) or name not in cohort_columns]
        if len(weight_columns) != 1 or len(age_columns) > 1 or cells.empty:
            raise InputError(
                "A standard has two columns, age and weight, and any that the cohort has too. "
                f"This has {listing(frame)}."
            )
        for name in age_columns:
            starts = cells[name].map(lambda cell: parse_age(str(cell))).astype(float)
            remedy = "Write it as 15, 15-44 or 75+."
            reject(starts.isna().to_numpy(), cells[name], "is not an age", remedy)
            cells = cells.drop(columns=name).assign(age=starts)
        weights = frame[weight_columns[0]].set_axis(pd.MultiIndex.from_frame(cells))
        return standard_weights(weights, cohort_columns)
