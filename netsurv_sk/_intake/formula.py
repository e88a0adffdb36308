"""A formula's ordinary terms, evaluated by formulaic, with guards against silent mistakes.

Left to itself, formulaic would

- let small integers overflow in I(age**2), and add booleans as a logical `or`;
- read ^ inside I() as Python's bitwise operator;
- code a level that it has not seen as the reference level;
- learn knots and means from the rows as they are, whatever their weights;
- let a term such as I(age - age.mean()) change with the other rows of a prediction;
- fail for values outside the range on which a spline was fitted.

`FittedFormula` corrects or refuses each of these, and adds offset(). In formulaic's words, a term
is a product of factors, and a factor is any column or Python expression.
"""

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
from netsurv_sk._columns.checks import as_numbers
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import InputError, listing

# It finds the splines and polynomials, whose single coefficients are no hazard ratios.
CURVED_TERM = re.compile(r"\b(bs|cr|cs|cc|poly)\(")
# Rows are repeated by their weights up to this total. Beyond it, the weights are scaled down.
MAX_REPEATED_ROWS = 2 * 10**6


class FittedFormula:
    """A formula whose knots, means and levels have been learnt from the training `data`.

    They are learnt from the `weighted_rows`, or from each row once if that is None. Errors list
    the `available` columns. Calling it makes the columns for other data: those of the terms,
    without an intercept, and then the sum of the offsets.

    Attributes
    ----------
    names : list of str
        Of the terms' columns.
    columns_of : dict
        The columns of each term. C(x) is also listed as x.
    computed_levels : dict
        The levels of each categorical factor that is a Python expression.
    """

    def __init__(
        self, formula: str, data: pd.DataFrame, weighted_rows: Ints | None, available: str
    ) -> None:
        self.formula = formula
        self._users_spelling: dict[str, str] = {}  # of each factor that is rewritten
        try:
            terms = self._parse()
            matrix = self._learn(terms, data, weighted_rows)
        except (FormulaicError, TypeError, SyntaxError) as error:
            reason = self._as_written(str(error))
            dates = [name for name, column in data.items() if column.dtype.kind in "mM"]
            if dates:
                reason = f"{reason.rstrip('.')}. Make a number of {dates[0]!r}, as with `.dt.year`."
            raise InputError(
                f"The formula {formula!r} cannot be used with the columns {available}: {reason}"
            ) from None

        self._spec = matrix.model_spec
        self._matrix_names = [self._as_written(name) for name in matrix.columns]
        self.computed_levels = {}
        for factor in self._spec.factors:
            _, state = self._spec.encoder_state.get(factor.expr, ({}, {}))
            if _syntax_nodes(factor) and "categories" in state:
                self.computed_levels[factor.expr] = state["categories"]
        self._sort_columns()
        self._training_columns = self._to_array(matrix, data.index)
        if any(_syntax_nodes(factor) for term in terms for factor in term.factors):
            self._check_rows_are_independent(data, self._training_columns)

    def pop_training_columns(self) -> Floats:
        """Return the training data's columns, and forget them, so that a model stays small."""
        columns = self._training_columns
        del self._training_columns
        return columns

    def __call__(self, data: pd.DataFrame) -> Floats:
        materializer = PandasMaterializer(data.reset_index(drop=True), context=FUNCTIONS)
        try:
            self._refuse_new_levels(materializer)
            matrix = materializer.get_model_matrix(self._spec)
        except FormulaicError as error:
            reason = self._as_written(str(error)).partition(". They")[0]
            raise InputError(f"The covariates differ from those fitted. {reason}.") from None
        return self._to_array(matrix, data.index)

    def _parse(self) -> list[Term]:
        # The baseline is an intercept, so factors need a reference level even under "- 1".
        terms = list(Formula(f"{self.formula} + 1"))
        if not all(isinstance(term, Term) for term in terms):
            raise InputError(
                f"In {self.formula!r}, | would split the formula in two. Join terms with +, or for "
                "a baseline in each group, give `strata`."
            )
        return terms

    def _learn(self, terms: list[Term], data: pd.DataFrame, weighted_rows: Ints | None) -> Any:
        """Return formulaic's model matrix of the training data."""
        formula: Any = Formula([Term(map(self._rewrite, term.factors)) for term in terms])

        def evaluate(rows: pd.DataFrame, **state: Any) -> Any:
            rows = rows.reset_index(drop=True)
            return formula.get_model_matrix(rows, context=FUNCTIONS, na_action="ignore", **state)

        matrix = evaluate(data)
        if weighted_rows is None or not matrix.model_spec.transform_state:
            return matrix
        # Knots and means come from the repeated rows, and are then applied to each row once.
        state = evaluate(data.iloc[weighted_rows]).model_spec.transform_state
        return evaluate(data, transform_state=state)

    def _sort_columns(self) -> None:
        """Divide the model matrix's columns into those of terms and those of offsets."""
        self._term_places: list[int] = []
        self._offset_places: list[int] = []
        self.columns_of: dict[str, list[int]] = {}
        _intercept, *terms = self._spec.term_indices.items()
        for term, places in terms:
            name = self._as_written(str(term))
            if "offset(" in name and _is_offset(term, len(places)):
                self._offset_places += places
                continue
            first = len(self._term_places)
            self.columns_of[name] = list(range(first, first + len(places)))
            self.columns_of[re.sub(r"^C\((\w+)(,.*)?\)$", r"\1", name)] = self.columns_of[name]
            self._term_places += places
        self.names = [self._matrix_names[k] for k in self._term_places]

    def _to_array(self, matrix: pd.DataFrame, index: pd.Index) -> Floats:
        """Return the terms' columns and the total offset, once checked to be finite numbers."""
        n_terms = len(self._term_places)
        columns = np.zeros((n_terms + 1, len(index)))
        for k, place in enumerate(self._term_places + self._offset_places):
            column = matrix.iloc[:, place].set_axis(index).rename(self._matrix_names[place])
            # Each term has its own column, and all the offsets add up in the last.
            columns[min(k, n_terms)] += as_numbers(column)
        return columns.T

    def _refuse_new_levels(self, materializer: PandasMaterializer) -> None:
        """Raise if an expression has a level that was not fitted. Columns are checked earlier."""
        for expr, levels in self.computed_levels.items():
            state = copy.deepcopy(self._spec.transform_state)
            values = stateful_eval(expr, materializer.layered_context, None, state, self._spec)
            new = [value for value in pd.unique(np.asarray(values)) if value not in levels]
            if new:
                raise InputError(
                    f"The covariates differ from those fitted: {self._as_written(expr)} has the "
                    f"new level {listing(new)}. It was fitted with {listing(levels)}."
                )

    def _rewrite(self, factor: Factor) -> Factor:
        """Return the factor with its arithmetic in 64 bits, and each of its calls made distinct."""
        nodes = _syntax_nodes(factor)
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise InputError(
                f"In {factor.expr}, ^ would be Python's bitwise operator. Write a power as **."
            )
        operations = [
            node
            for node in nodes
            if isinstance(node, ast.BinOp)
            and isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow)
        ]
        calls = [node for node in nodes if isinstance(node, ast.Call) and node.args]
        texts = [ast.unparse(call) for call in calls]
        if not operations and len(set(texts)) == len(texts):
            return factor

        # formulaic keeps the state of a transform such as center() by the call's text, and loses
        # it if two calls read alike. So a repeated call gets a numbered wrapper on its argument.
        for k, call in enumerate(calls):
            repeats = texts[:k].count(texts[k])
            if repeats:
                arguments = [call.args[0], ast.Constant(repeats)]
                call.args[0] = ast.Call(ast.Name("again"), arguments, [])
        # Widening one operand is enough, since numpy then widens the other.
        for operation in operations:
            widen = ast.Name("as_real" if isinstance(operation.op, ast.Pow) else "as_wide")
            if isinstance(operation.left, ast.Constant):
                operation.right = ast.Call(widen, [operation.right], [])
            else:
                operation.left = ast.Call(widen, [operation.left], [])
        _, restore_backticks = without_backticks(factor.expr)
        expr = restore_backticks(ast.unparse(nodes[0]))
        self._users_spelling[expr] = factor.expr
        return Factor(expr, eval_method="python")

    def _as_written(self, text: str) -> str:
        """Return a name or a message with the rewritten factors as the user wrote them."""
        for rewritten in sorted(self._users_spelling, key=len, reverse=True):
            text = text.replace(rewritten, self._users_spelling[rewritten])
        return text

    def _check_rows_are_independent(self, data: pd.DataFrame, columns: Floats) -> None:
        """Raise if a row's columns change when it is evaluated alone.

        A mean or a rank shows most clearly in the extreme rows of each variable and each term.
        """
        variables = [column for _, column in data.select_dtypes(["number", "datetime"]).items()]
        terms = [columns[:, places[-1]] for places in self.columns_of.values() if places]
        rows = {0}
        for values in *terms, columns[:, -1], *variables:
            rows |= {int(values.argmin()), int(values.argmax())}
        for row in sorted(rows):
            try:
                with np.errstate(all="ignore"):
                    alone = self(data.iloc[[row]])
                    is_same = np.allclose(alone, columns[[row]], rtol=1e-9, atol=1e-12)
            except InputError:
                is_same = False
            if not is_same:
                raise InputError(
                    f"In {self.formula!r}, one patient's values depend on the other rows, so "
                    "predictions would be wrong. Use center() or scale(), write the number "
                    "itself, or make the column beforehand."
                )


def repeated_rows(cohort: Cohort) -> Ints | None:
    """Return the user's rows, each as often as its frequency weight; None for each row once."""
    counts = cohort.frequency_weight
    if cohort.row is None and (counts == 1).all():
        return None
    if cohort.has_fractions or counts.sum() > MAX_REPEATED_ROWS:
        # Approximate the weights by whole numbers, of mean 20 if there is room for so many rows.
        counts = np.ceil(counts * min(20 * len(counts), MAX_REPEATED_ROWS) / counts.sum())
    return cohort.rows.repeat(counts.astype(np.intp))


def check_powers(formula: str) -> list[str]:
    """Return a warning for each x**2 or x*x outside I(), which in a formula means just x."""
    tokens = [token.token for token in tokenize(formula)]
    return [
        f"In a formula, {left}{operator}{right} is {left} alone. For a power, write "
        f"I({left}**{right if right.isdigit() else 2})."
        for left, operator, right in zip(tokens, tokens[1:], tokens[2:], strict=False)
        if (operator in ("**", "^") and left != ")") or (operator in ("*", ":") and left == right)
    ]


def without_backticks(expr: str) -> tuple[str, Callable[[str], str]]:
    """Return valid Python for an expression with `quoted names`, and a function that undoes it."""
    names = re.findall(r"`[^`]*`", expr)
    code = re.sub(r"`[^`]*`", lambda match: f"quoted_{names.index(match[0])}_", expr)

    def restore(text: str) -> str:
        return re.sub(r"quoted_(\d+)_", lambda match: names[int(match[1])], text)

    return code, restore


def _syntax_nodes(factor: Factor) -> list[ast.AST]:
    """Return the nodes of a factor's syntax tree, root first, or none if it is not Python code."""
    if factor.eval_method.value != "python":
        return []
    code, _ = without_backticks(factor.expr)
    return list(ast.walk(ast.parse(code.strip(), mode="eval")))


def _is_offset(term: Term, n_columns: int) -> bool:
    """Return whether a term is offset(x). Raise if it uses offset() in any other way."""
    nodes = [node for factor in term.factors for node in _syntax_nodes(factor)]
    calls = [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "offset"]
    if not calls:
        return False
    # nodes[0] is the tree's root, and nodes[1] the outermost expression.
    if not (n_columns == len(term.factors) == len(calls) == 1 and calls[0] is nodes[1]):
        raise InputError("offset() must be a term of its own, and hold one number a patient.")
    return True


def _widening_to(dtype: type) -> Callable[[Any], Any]:
    """Return a function that converts arrays of booleans or integers to `dtype`."""

    def widen(values: Any) -> Any:
        kind = getattr(getattr(values, "dtype", None), "kind", "O")
        return values.astype(dtype) if kind in "biu" else values

    return widen


@stateful_transform
def _extended_spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's `bs`, continued as a straight line beyond the range that it was fitted on."""
    if "extrapolation" in options or "knots" not in _state:  # the user's choice, or the first fit
        return basis_spline(x, *args, _state=_state, **options)
    x, knots = np.asarray(x, dtype=float), _state["knots"]
    inside = np.clip(x, knots[0], knots[-1])
    basis = basis_spline(inside, *args, _state=_state, **options)  # columns, by their numbers
    n_functions = max(basis) + 1
    degree = len(knots) - n_functions - 1
    if degree == 0:
        return basis
    # Each basis function's slope at the boundary, times the distance past it.
    beyond = BSpline(knots, np.eye(n_functions), degree)(inside, 1) * (x - inside)[:, None]
    columns = {k: values + beyond[:, k] for k, values in basis.items()}
    return FactorValues(columns, metadata=basis.__formulaic_metadata__)


# The functions that a formula can call, besides formulaic's own. `_rewrite` inserts the last three.
FUNCTIONS = {
    "bs": _extended_spline,
    "offset": _widening_to(np.float64),
    "again": lambda values, repeats: values,
    "as_real": _widening_to(np.float64),
    "as_wide": _widening_to(np.int64),
}
