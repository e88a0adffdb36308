"""formulaic's formulas, kept from misreading ordinary data."""

import ast
import copy
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term
from formulaic.transforms import basis_spline, stateful_transform
from formulaic.utils.stateful_transforms import stateful_eval
from scipy.interpolate import BSpline

from netsurv_sk._cohort import Cohort
from netsurv_sk._columns.checks import numbers
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, listing

CURVED = re.compile(r"\b(bs|cr|cs|cc|poly)\(")
MOST_REPEATS = 2 * 10**6  # rows; beyond that, the weights are scaled down and rounded


class Matrix:
    """A fitted formula. Its columns leave out the intercept, and end with the sum of offsets."""

    def __init__(self, formula: str, data: pd.DataFrame, counted: Ints | None, known: str) -> None:
        """Knots, means and the like are learnt from the `counted` rows, by default each once."""
        self.formula = formula
        self.spelling: dict[str, str] = {}  # the user's, of each factor that is rewritten
        try:
            # The baseline holds the intercept, so factors are coded against a level in any case.
            written = list(Formula(f"{formula} + 1"))
            if not all(isinstance(term, Term) for term in written):
                raise InputError(
                    f"In {formula!r}, | would split the formula in two. Join terms with +, or for "
                    "a baseline in each group, give `strata`."
                )
            terms = Formula([Term(map(self._exact, term.factors)) for term in written])
            matrix = _learn(terms, data)
            if counted is not None and matrix.model_spec.transform_state:
                state = _learn(terms, data.iloc[counted]).model_spec.transform_state
                matrix = _learn(terms, data, transform_state=state)
        except (FormulaicError, TypeError, SyntaxError) as error:
            reason = self._as_written(str(error))
            if dates := [name for name, column in data.items() if column.dtype.kind in "mM"]:
                reason = f"{reason.rstrip('.')}. Make a number of {dates[0]!r}, as with `.dt.year`."
            raise InputError(
                f"The formula {formula!r} cannot be used with the columns {known}: {reason}"
            ) from None
        self.spec, self.all_names = matrix.model_spec, list(map(self._as_written, matrix.columns))
        self.levels = {  # of the factors that Python code makes
            factor.expr: state["categories"]
            for factor in self.spec.factors
            if _nodes(factor)
            and "categories" in (state := self.spec.encoder_state.get(factor.expr, ({}, {}))[1])
        }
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
        if any(_nodes(factor) for term in written for factor in term.factors):
            self._check_alone(data, self.fitted)

    def __call__(self, data: pd.DataFrame) -> Floats:
        maker = PandasMaterializer(data.reset_index(drop=True), context=CONTEXT)
        try:
            for factor in (each for each in self.spec.factors if each.expr in self.levels):
                # formulaic would code an unseen level as the reference level.
                state = copy.deepcopy(self.spec.transform_state)
                values = stateful_eval(factor.expr, maker.layered_context, None, state, self.spec)
                known = self.levels[factor.expr]
                if new := [v for v in pd.unique(np.asarray(values)) if v not in known]:
                    raise InputError(
                        f"The covariates differ from those fitted: {self._as_written(factor.expr)} "
                        f"has the new level {listing(new)}. It was fitted with {listing(known)}."
                    )
            matrix = maker.get_model_matrix(self.spec)
        except FormulaicError as error:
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
        calls = [node for node in nodes if _called(node) and node.args]
        texts = list(map(ast.unparse, calls))
        again = [(call, texts[:k].count(texts[k])) for k, call in enumerate(calls)]
        if not sums and not powers and len(set(texts)) == len(texts):
            return factor
        for call, count in again:  # formulaic remembers only one of two calls that read alike
            if count:
                call.args[0] = ast.Call(ast.Name("again"), [call.args[0], ast.Constant(count)], [])
        for node in sums + powers:
            side = "right" if isinstance(node.left, ast.Constant) else "left"
            widen = ast.Name("as_real" if node in powers else "as_wide")
            setattr(node, side, ast.Call(widen, [getattr(node, side)], []))
        expr = unquoted(factor.expr)[1](ast.unparse(nodes[0]))
        self.spelling[expr] = factor.expr
        return Factor(expr, eval_method="python")

    def _as_written(self, text: str) -> str:
        for ours in sorted(self.spelling, key=len, reverse=True):
            text = text.replace(ours, self.spelling[ours])
        return text

    def _check_alone(self, data: pd.DataFrame, design: Floats) -> None:
        """A summary of the rows shows when those at the ends of each term are taken alone."""
        ordered = [column for _, column in data.select_dtypes(["number", "datetime"]).items()]
        made = [design[:, places[-1]] for places in (*self.terms.values(), [-1]) if places]
        rows = {0, *(k for each in (*made, *ordered) for k in (each.argmin(), each.argmax()))}
        for row in sorted(map(int, rows)):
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


def repeated_rows(cohort: Cohort) -> Ints | None:
    """The user's rows, each as often as it counts; None if that is every row once."""
    if cohort.row is None and (cohort.frequency_weight == 1).all():
        return None
    count = cohort.frequency_weight
    if cohort.has_fractions or count.sum() > MOST_REPEATS:
        count = np.ceil(count * min(20 * len(count), MOST_REPEATS) / count.sum())
    return cohort.rows.repeat(count.astype(np.intp))


def idle_powers(formula: str) -> list[str]:
    """Outside I(), a power or a product of one column is an interaction with itself: no term."""
    tokens = [token.token for token in tokenize(formula)]
    return [
        f"In a formula, {first}{operator}{second} is {first} alone. For a power, write "
        f"I({first}**{second if second.isdigit() else 2})."
        for first, operator, second in zip(tokens, tokens[1:], tokens[2:], strict=False)
        if (operator in ("**", "^") and first != ")")
        or (operator in ("*", ":") and first == second)
    ]


def _learn(terms: Any, data: pd.DataFrame, **known: Any) -> Any:
    data = data.reset_index(drop=True)
    return terms.get_model_matrix(data, context=CONTEXT, na_action="ignore", **known)


def unquoted(expr: str) -> tuple[str, Callable[[str], str]]:
    """Python code for an expression with `quoted names`, and the way back."""
    names = re.findall(r"`[^`]*`", expr)
    code = re.sub(r"`[^`]*`", lambda found: f"quoted_{names.index(found[0])}_", expr)
    return code, lambda text: re.sub(r"quoted_(\d+)_", lambda found: names[int(found[1])], text)


def _nodes(factor: Factor) -> list[Any]:
    if factor.eval_method.value != "python":
        return []
    return list(ast.walk(ast.parse(unquoted(factor.expr)[0].strip(), mode="eval")))


def _called(node: ast.AST) -> str | None:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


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
    "again": lambda values, count: values,
    "offset": _widened(np.float64),
    "as_real": _widened(np.float64),
    "as_wide": _widened(np.int64),
}
