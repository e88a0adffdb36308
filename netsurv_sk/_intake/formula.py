"""formulaic's formulas, kept from misreading ordinary data."""

import ast
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term
from formulaic.transforms import basis_spline, stateful_transform
from scipy.interpolate import BSpline

from netsurv_sk._columns.checks import numbers
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError

CURVED = re.compile(r"\b(bs|cr|cs|cc|poly)\(")
ROW_BY_ROW = {"C", "I", "offset", "center", "scale", "bs", "cr", "cs", "cc", "poly", "log", "exp"}


class Matrix:
    """A fitted formula. Its columns leave out the intercept, and end with the sum of offsets."""

    def __init__(self, formula: str, data: pd.DataFrame, known: str) -> None:
        self.formula = formula
        self.spelling: dict[str, str] = {}  # the user's, of each factor that is rewritten
        try:
            # The baseline holds the intercept, so factors are coded against a level in any case.
            written = list(Formula(f"{formula} + 1"))
            terms = [Term(map(self._exact, term.factors)) for term in written]
            matrix = Formula(terms).get_model_matrix(
                data.reset_index(drop=True), context=CONTEXT, na_action="ignore"
            )
        except (FormulaicError, TypeError, SyntaxError) as error:
            reason = self._as_written(str(error))
            if dates := [name for name, column in data.items() if column.dtype.kind in "mM"]:
                reason = f"{reason.rstrip('.')}. Make a number of {dates[0]!r}, as with `.dt.year`."
            raise InputError(
                f"The formula {formula!r} cannot be used with the columns {known}: {reason}"
            ) from None
        self.spec, self.all_names = matrix.model_spec, list(map(self._as_written, matrix.columns))
        self.places: list[int] = []
        self.offsets: list[int] = []
        self.terms: dict[str, list[int]] = {}
        for term, places in list(self.spec.term_indices.items())[1:]:
            if "offset(" in (name := self._as_written(str(term))) and self._is_offset(term, places):
                self.offsets += places
                continue
            columns = list(range(len(self.places), len(self.places) + len(places)))
            self.terms[name] = self.terms[re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", name)] = columns
            self.places += places
        self.names = [self.all_names[k] for k in self.places]
        self.fitted: Floats | None = self._numbers(matrix, data.index)
        if not all(_row_by_row(factor) for term in written for factor in term.factors):
            self._check_alone(data, self.fitted)

    def __call__(self, data: pd.DataFrame) -> Floats:
        with warnings.catch_warnings():
            # formulaic would code an unseen level as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                matrix = self.spec.get_model_matrix(data.reset_index(drop=True), context=CONTEXT)
            except (DataMismatchWarning, FormulaicError) as error:
                reason = self._as_written(str(error)).partition(". They")[0]
                raise InputError(f"The covariates differ from those fitted. {reason}.") from None
        return self._numbers(matrix, data.index)

    def _numbers(self, matrix: pd.DataFrame, index: pd.Index) -> Floats:
        design = np.zeros((len(self.places) + 1, len(index)))
        for k, place in enumerate(self.places + self.offsets):
            column = matrix.iloc[:, place].set_axis(index).rename(self.all_names[place])
            design[min(k, len(self.places))] += numbers(column)
        return design.T

    def _is_offset(self, term: Term, places: list[int]) -> bool:
        calls = [node for f in term.factors for node in _nodes(f) if _called(node) == "offset"]
        alone = len(places) == len(term.factors) == 1 and _called(_nodes(term.factors[0])[1])
        if calls and (alone != "offset" or calls[1:]):
            raise InputError("offset() must be a term of its own, and hold one number a patient.")
        return bool(calls)

    def _exact(self, factor: Factor) -> Factor:
        """The factor, with arithmetic that neither overflows nor adds booleans as `or`."""
        nodes = _nodes(factor)
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise InputError(
                f"In {factor.expr}, ^ would be Python's bitwise operator. Write a power as **."
            )
        sums = [n for n in nodes if isinstance(getattr(n, "op", 0), ast.Add | ast.Sub | ast.Mult)]
        powers = [n for n in nodes if isinstance(getattr(n, "op", 0), ast.Pow)]
        if not sums and not powers:
            return factor
        for node in sums + powers:
            side = "right" if isinstance(node.left, ast.Constant) else "left"
            widen = ast.Name("as_real" if node in powers else "as_wide")
            setattr(node, side, ast.Call(widen, [getattr(node, side)], []))
        expr = _unquoted(factor.expr)[1](ast.unparse(nodes[0]))
        self.spelling[expr] = factor.expr
        return Factor(expr, eval_method="python")

    def _as_written(self, text: str) -> str:
        for ours in sorted(self.spelling, key=len, reverse=True):
            text = text.replace(ours, self.spelling[ours])
        return text

    def _check_alone(self, data: pd.DataFrame, design: Floats) -> None:
        """A summary of the rows shows when those at the ends of each column are taken alone."""
        ordered = [column for _, column in data.select_dtypes(["number", "datetime"]).items()]
        rows = {0, *(k for each in (*design.T, *ordered) for k in (each.argmin(), each.argmax()))}
        for row in sorted(rows):
            try:
                with np.errstate(all="ignore"):
                    same = np.allclose(self(data.iloc[[row]]), design[[row]], rtol=1e-9, atol=1e-12)
            except InputError:
                same = False
            if not same:
                raise InputError(
                    f"In {self.formula!r}, one patient's values depend on the other rows, so "
                    "predictions would be wrong. Use center() or scale(), write the number "
                    "itself, or make the column beforehand."
                )


def _unquoted(expr: str) -> tuple[str, Callable[[str], str]]:
    """Python code for an expression with `quoted names`, and the way back."""
    names = re.findall(r"`[^`]*`", expr)
    code = re.sub(r"`[^`]*`", lambda found: f"quoted_{names.index(found[0])}_", expr)
    return code, lambda text: re.sub(r"quoted_(\d+)_", lambda found: names[int(found[1])], text)


def _nodes(factor: Factor) -> list[Any]:
    if factor.eval_method.value != "python":
        return []
    return list(ast.walk(ast.parse(_unquoted(factor.expr)[0].strip(), mode="eval")))


def _called(node: ast.AST) -> str | None:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def _row_by_row(factor: Factor) -> bool:
    """Whether it is plain from its text that each row's value is its own."""
    return all(
        not isinstance(node, ast.Attribute | ast.Subscript) and _called(node) in {None, *ROW_BY_ROW}
        for node in _nodes(factor)
    )


def _widened(kind: type) -> Callable[[Any], Any]:
    def widen(values: Any) -> Any:
        whole = getattr(getattr(values, "dtype", None), "kind", "O") in "biu"
        return values.astype(kind) if whole else values

    return widen


@stateful_transform
def _extended_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """`bs`, continued as a straight line beyond the range that it was fitted on."""
    if "extrapolation" in options or "knots" not in _state:
        return basis_spline(x, *args, _state=_state, **options)
    x, knots = np.asarray(x, dtype=float), _state["knots"]
    inside = np.clip(x, knots[0], knots[-1])
    basis = basis_spline(inside, *args, _state=_state, **options)
    size = max(basis) + 1
    if degree := len(knots) - size - 1:
        slopes = BSpline(knots, np.eye(size), degree)(inside, 1) * (x - inside)[:, None]
        columns = {k: values + slopes[:, k] for k, values in basis.items()}
        return FactorValues(columns, metadata=basis.__formulaic_metadata__)
    return basis


CONTEXT = {
    "bs": _extended_spline,
    "offset": _widened(np.float64),
    "as_real": _widened(np.float64),
    "as_wide": _widened(np.int64),
}
