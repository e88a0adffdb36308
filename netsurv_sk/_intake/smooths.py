"""The penalised terms of a formula, which formulaic does not know.

    s(x, k=10, by=factor)          a smooth of one number
    te(x, y, k=(5, 5), by=factor)  a tensor product smooth of several
    re(group)                      a random effect

This module takes them out of the formula, and makes their columns of the design. Follow-up time,
written `_t`, has no column: the model multiplies the other columns by its spline.
"""

import ast
import re
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from netsurv_sk._columns.checks import name_rows, reject_missing
from netsurv_sk._columns.rows import named_column
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import EstimateWarning, InputError, listing, warn
from netsurv_sk._intake.covariates import NUMERIC_KINDS, level_codes, levels_of
from netsurv_sk._intake.formula import FittedFormula, without_backticks
from netsurv_sk._likelihood.linear import ONES_COLUMN, SmoothColumns
from netsurv_sk._likelihood.model import row_kron
from netsurv_sk._likelihood.splines import PenalisedSpline, tensor_roughness

TIME = "_t"
PENALISED_CALL = re.compile(r"(?<![\w.])(s|te|re)\s*\(")
QUOTED_TEXT = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
DEFAULT_KNOTS = {"s": 10, "te": 5}
DEFAULT_TIME_KNOTS = 10  # in te() too, since fewer would miss a steep early hazard
MAX_BY_LEVELS = 30
MAX_COEFFICIENTS = 1000
# Fewer groups than this say little about a random effect's variance.
MIN_GROUPS = 5
USAGE = "Write s(x, k=10, by=factor), te(x, y, k=(5, 5), by=factor) or re(group)."


class ParsedTerm(NamedTuple):
    """A penalised term, as the formula gives it."""

    name: str  # its text, with standard spacing
    kind: str  # "s", "te" or "re"
    arguments: list[str]  # columns' names, or expressions
    knots: list[int | None]  # for each argument; None for the default
    by: str | None


def split_formula(formula: str) -> tuple[str, list[ParsedTerm]]:
    """Return a formula of the ordinary terms, and the distinct penalised terms."""
    # Quoted text is masked, so that its brackets and plus signs are not taken as syntax.
    masked = QUOTED_TEXT.sub(lambda match: "x" * len(match[0]), formula)
    if not PENALISED_CALL.search(masked):
        return formula, []
    depth = np.cumsum([int(char in "([{") - int(char in ")]}") for char in masked])
    plus_signs = [k for k, char in enumerate(masked) if char == "+" and depth[k] == 0]
    ordinary, penalised = [], {}
    for start, stop in pairwise([-1, *plus_signs, len(formula)]):
        text = formula[start + 1 : stop].strip()
        if PENALISED_CALL.search(masked[start + 1 : stop]):
            term = _parse(text)
            penalised[term.name] = term
        elif text:
            ordinary.append(text)
    return " + ".join(ordinary) if ordinary else "1", list(penalised.values())


def _parse(text: str) -> ParsedTerm:
    """Read one penalised term, as a Python call."""
    code, restore_backticks = without_backticks(text)
    not_alone = InputError(
        f"In {text!r}, a penalised term must stand alone between + signs, with numbers for k. "
        f"For an interaction use te() or by=. {USAGE}"
    )
    try:
        call = ast.parse(code, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError("not a call")
        options = {keyword.arg: keyword.value for keyword in call.keywords}
        k = ast.literal_eval(options.pop("k", "None"))
    except (SyntaxError, ValueError):
        raise not_alone from None
    kind = call.func.id
    n_penalised_calls = len(PENALISED_CALL.findall(QUOTED_TEXT.sub("x", code)))
    if kind not in ("s", "te", "re") or n_penalised_calls > 1:
        raise not_alone

    arguments = [_argument_text(node, restore_backticks) for node in call.args]
    by = _argument_text(options.pop("by"), restore_backticks) if "by" in options else None
    knots = list(k) if isinstance(k, list | tuple) else [k] * len(arguments)
    if (
        options
        or not 0 < len(set(arguments)) == len(arguments) == len(knots)
        or (kind != "te" and len(arguments) != 1)
        or (kind == "re" and call.keywords)
    ):
        raise InputError(f"The term {text!r} has the wrong arguments. {USAGE}")
    if not all(count is None or (isinstance(count, int) and count >= 3) for count in knots):
        raise InputError(f"In {text!r}, k counts knots: give whole numbers from 3.")
    return ParsedTerm(restore_backticks(ast.unparse(call)), kind, arguments, knots, by)


def _argument_text(node: ast.expr, restore_backticks: Callable[[str], str]) -> str:
    """Return an argument as a column's name, without any C() around it, or as an expression."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and len(node.args) == 1:
        node = node.args[0]
    text = restore_backticks(ast.unparse(node))
    return text.strip("`") if isinstance(node, ast.Name) else text


class SmoothTerm:
    """Makes a smooth's columns: the products of its arguments' splines, in each level of `by`.

    Without `by`, the product of the splines' constants is left out, since the intercept is that.
    The knots and levels come from the `fitted_rows` of `data`.

    Attributes
    ----------
    names : list of str
        Of its columns.
    time_knots : int
        The knots of its spline in time, or 0 if it has none.
    inputs : dict
        For each argument but time: the formula that computes it, or None if it is a column.
    margins : list of PenalisedSpline
        The marginal spline of each argument but time.
    roughness : (len(margins), columns in one level)
        The diagonal of each margin's penalty matrix.
    levels : Index
        Of `by`; a single None without it.
    """

    def __init__(self, term: ParsedTerm, data: pd.DataFrame, fitted_rows: Ints) -> None:
        self.name = term.name
        self.by = term.by
        knots = dict(zip(term.arguments, term.knots, strict=True))
        self.time_knots_required = knots.get(TIME) is not None  # the user chose their number
        self.time_knots = 0
        if TIME in knots:
            self.time_knots = knots.pop(TIME) or DEFAULT_TIME_KNOTS

        self.inputs = {argument: self._input(argument, data) for argument in knots}
        self.margins = [
            PenalisedSpline.for_values(
                values[fitted_rows],
                n_knots=DEFAULT_KNOTS[term.kind] if k is None else k,
                knots_required=k is not None,
                name=f"{argument!r} in {self.name}",
            )
            for (argument, k), values in zip(knots.items(), self._values(data), strict=True)
        ]
        self.roughness = tensor_roughness(self.margins)
        self.levels = self._by_levels(data, fitted_rows)

        per_level = self.roughness.shape[1]
        n_coefficients = per_level * max(self.time_knots, 1) * len(self.levels)
        if n_coefficients > MAX_COEFFICIENTS:
            raise InputError(
                f"{self.name} has {n_coefficients:,} coefficients. Give it a smaller k."
            )
        if self.by is None:
            self.level_names = [self.name]
            self.names = [f"{self.name}[{j}]" for j in range(1, per_level)]
        else:
            self.level_names = [f"{self.name}[{level}]" for level in self.levels]
            self.names = [f"{name}[{j}]" for name in self.level_names for j in range(per_level)]

    def layout(self, first_column: int) -> list[SmoothColumns]:
        """Return one smooth for each level, where the term's columns start at `first_column`."""
        columns = list(range(first_column, first_column + len(self.names)))
        if self.by is None:
            columns.insert(0, ONES_COLUMN)
        by_level = np.reshape(columns, (len(self.level_names), -1)).tolist()
        return [
            SmoothColumns(name, own, self.roughness, self.time_knots, self.time_knots_required)
            for name, own in zip(self.level_names, by_level, strict=True)
        ]

    def __call__(self, data: pd.DataFrame, fitting: bool = False) -> Floats:
        """Return the columns, refusing a new level of `by`.

        While `fitting`, such a level can only be in rows that the fit leaves out, which get zeros.
        """
        bases = [margin(x) for margin, x in zip(self.margins, self._values(data), strict=True)]
        if self.by is None:
            return reduce(row_kron, bases)[:, 1:] if bases else np.empty((len(data), 0))
        column = data[self.by]
        codes = level_codes(column, self.levels)
        is_new = codes < 0
        if is_new.any() and not fitting:
            facts = f"{self.by!r} has a new level in {name_rows(is_new, column)}"
            raise InputError(f"{facts}. The model was fitted with {listing(self.levels)}.")
        indicators = (codes[:, None] == np.arange(len(self.levels))).astype(float)
        return reduce(row_kron, bases, indicators)

    def _by_levels(self, data: pd.DataFrame, fitted_rows: Ints) -> pd.Index:
        if self.by is None:
            return pd.Index([None])
        levels = levels_of(named_column(data, self.by).iloc[fitted_rows])
        if len(levels) > MAX_BY_LEVELS:
            raise InputError(
                f"In {self.name}, {self.by!r} has {len(levels):,} levels, each of which would "
                "have its own smooth. Use te() for a number, or re() for many groups."
            )
        return levels

    def _input(self, argument: str, data: pd.DataFrame) -> FittedFormula | None:
        """Return the formula that computes an argument, or None if it is a numeric column."""
        if argument in data:
            if data[argument].dtype.kind in NUMERIC_KINDS:
                return None
        elif argument.isidentifier():
            raise InputError(
                f"There is no column {argument!r} for {self.name}. Follow-up time is written "
                f"{TIME}."
            )
        else:
            formula = FittedFormula(f"I({argument})", data, None, listing(data))
            if len(formula.names) == 1 and not formula.computed_levels:
                formula.pop_training_columns()
                return formula
        raise InputError(
            f"In {self.name}, {argument!r} must be one number for each patient. For a factor use "
            "by= or re(), and make a number of a date, as with `.dt.year`."
        )

    def _values(self, data: pd.DataFrame) -> list[Floats]:
        """Return the values of each argument but time."""
        return [
            data[argument].to_numpy(float) if formula is None else formula(data)[:, 0]
            for argument, formula in self.inputs.items()
        ]


class RandomTerm:
    """Makes a random effect's one column: each row's group from 1, or 0 for no fitted group."""

    def __init__(self, term: ParsedTerm, column: pd.Series, fitted_rows: Ints) -> None:
        reject_missing(column)
        self.name = term.name
        self.column = column.name
        self.levels = levels_of(column.iloc[fitted_rows])
        if len(self.levels) < 2:
            raise InputError(
                f"{self.name} has a single group, {listing(self.levels)}, so nothing shows how "
                "groups vary. Remove the term, or fit the groups together."
            )

    def cautions(self) -> list[str]:
        if len(self.levels) >= MIN_GROUPS:
            return []
        return [
            f"{self.name} has only {len(self.levels)} groups, which say little of their spread. "
            f"Consider C({self.column}) instead."
        ]

    def __call__(self, frame: pd.DataFrame, quiet: bool) -> Floats:
        """Return the column. Unless `quiet`, warn of rows that are in no fitted group."""
        consequence = "so the predictions are the mean over the random effect."
        if self.column not in frame:
            if not quiet:
                warn(f"There is no column {self.column!r}, {consequence}", EstimateWarning)
            return np.zeros(len(frame))
        column = named_column(frame, self.column)
        codes = level_codes(column, self.levels)
        is_new = codes < 0
        if is_new.any() and not quiet:
            facts = f"{self.column!r} is no fitted group in {name_rows(is_new, column)}"
            warn(f"{facts}, {consequence}", EstimateWarning)
        return codes + 1.0
