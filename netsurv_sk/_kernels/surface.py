"""A copula's weights as polynomials on cells of (y, x) = (-log u, -log v).

The solver reads only these cells, so a family written in plain numpy runs at compiled speed.
Cells are tabulated when first needed, and halved where a polynomial does not follow the copula.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from netsurv_sk._copulas.base import Copula
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Floats
from netsurv_sk._kernels.moments import ORDER

FLOOR = 2.0**-20  # an estimate within this of 1, or above it, counts as 1
CORNER, WIDEST = 0.125, 0.5
FINEST = 2.0**-7  # a cell is halved down to this share of its first width
SMOOTH, SPLIT_X, SPLIT_Y, HOPELESS = range(4)

NODES = -np.cos(np.pi * np.arange(ORDER) / (ORDER - 1))  # with both ends, so cells join up
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, ORDER - 1))
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
INTEGRATE = chebyshev.chebval(NODES, chebyshev.chebint(TO_SERIES, lbnd=-1))


class Weights(NamedTuple):
    """The generalised estimator's a_i and c_i, and b_i per unit of population hazard."""

    a: Floats
    b: Floats
    c: Floats


class Integrand(NamedTuple):
    """A function of the weights, and the relative error that its last series term may have."""

    function: Callable[[Weights], Floats]
    tolerance: float = 3e-5
    integrated: bool = False  # tabulate its antiderivative in x


def first_edges(highest: float, smallest: float) -> Floats:
    """Cells that double from `smallest`, since copulas are least smooth near u = 1 and v = 1."""
    doubling = smallest * 2.0 ** np.arange(round(np.log2(WIDEST / smallest)))
    return np.concatenate([[0], doubling, np.arange(WIDEST, highest + 2 * WIDEST, WIDEST)])


def halve(edges: Floats, cells: np.ndarray) -> Floats:
    """`edges`, with a new one in the middle of each of `cells`."""
    return np.union1d(edges, (edges[cells] + edges[cells + 1]) / 2)


class Cells(NamedTuple):
    """What the solver reads. `place` finds a cell of y in the other arrays, or is -1."""

    y_edges: Floats
    place: np.ndarray
    coefficients: Floats  # (place, integrand, power of y, bin × power of x)
    verdicts: np.ndarray  # (place, integrand, bin of x)


class Surface:
    """One copula's cells."""

    def __init__(self, copula: Copula, integrands: Sequence[Integrand]) -> None:
        self.copula, self.integrands = copula, integrands
        # Where a_i = 0 at u = 1 the equation has no meaning at or above 1.
        self._at_one = copula if copula.partial_u(1.0, 0.5) > 0 else Independence()
        # A copula that is smooth in the corner needs no small cells there.
        self.x_edges, self.y_edges = np.array([0, CORNER]), np.array([0, FLOOR, CORNER])
        smooth = self._at_one is copula and (self._tabulate(1)[1] == SMOOTH).all()
        self.smallest = CORNER if smooth else FLOOR
        self.y_edges = np.union1d(first_edges(40, self.smallest), FLOOR)

    def refined(self, x_edges: Floats) -> Floats:
        """`x_edges`, halved where they are too wide at a typical y, to spare later passes."""
        cell = int(np.searchsorted(self.y_edges, WIDEST))
        for _ in range(2):
            self.x_edges = x_edges
            rough = np.flatnonzero((self._tabulate(cell)[1] == SPLIT_X).any(axis=0))
            if not len(rough):
                break
            x_edges = halve(x_edges, rough)
        return x_edges

    def reset(self, x_edges: Floats) -> None:
        """Start afresh on these bins of x."""
        self.x_edges, shape = x_edges, (0, len(self.integrands), len(x_edges) - 1)
        place = np.full(len(self.y_edges) - 1, -1)
        coefficients, verdicts = (
            np.empty((*shape[:2], ORDER, shape[2] * ORDER)),
            np.empty(shape, dtype=np.int8),
        )
        self.cells = Cells(self.y_edges, place, coefficients, verdicts)

    def split(self, cell: int) -> None:
        """Halve a cell of y."""
        self.y_edges = halve(self.y_edges, np.array([cell]))
        place = np.insert(self.cells.place, cell, -1)
        place[cell + 1] = -1
        self.cells = self.cells._replace(y_edges=self.y_edges, place=place)

    def fill(self, cell: int) -> None:
        """Tabulate a cell of y."""
        _, place, coefficients, verdicts = self.cells
        free = place.max() + 1
        if free == len(verdicts):
            coefficients = np.resize(coefficients, (2 * free + 4, *coefficients.shape[1:]))
            verdicts = np.resize(verdicts, (2 * free + 4, *verdicts.shape[1:]))
        place[cell] = free
        coefficients[free], verdicts[free] = self._tabulate(cell)
        self.cells = Cells(self.y_edges, place, coefficients, verdicts)

    @np.errstate(all="ignore")  # a cell that is not finite is judged so
    def _tabulate(self, cell: int) -> tuple[Floats, np.ndarray]:
        y_edges, width = self.y_edges[cell : cell + 2], np.diff(self.x_edges)[:, None, None]
        u = np.exp(-np.maximum(_nodes(y_edges), FLOOR))[:, :, None]
        v = np.exp(-_nodes(self.x_edges))[:, None, :]
        copula = self.copula if cell else self._at_one
        weights = Weights(
            copula.partial_u(u, v), copula.partial_v(u, v) * v / u, copula.cdf(u, v) / u
        )
        values = np.stack([integrand.function(weights) for integrand in self.integrands])
        allowed = np.abs(values)
        for k, integrand in enumerate(self.integrands):
            if integrand.integrated:  # it counts against 1 / c, and hardly at all on a narrow bin
                allowed[k] = (allowed[k] + 1 / weights.c) / np.minimum(100 * width, 1)
            allowed[k] = integrand.tolerance * np.maximum(allowed[k], 1)
        rough_x = (np.abs(values @ TO_SERIES[-1]) / allowed.min(axis=-1)).max(axis=-1)
        rough_y = (np.abs(TO_SERIES[-1] @ values) / allowed.min(axis=-2)).max(axis=-1)
        verdicts = _judge(rough_x, rough_y, _depth(self.x_edges), _depth(y_edges) * bool(cell))

        values = np.where(np.isfinite(values), values, 0)
        for k, integrand in enumerate(self.integrands):
            if integrand.integrated:
                within = values[k] @ INTEGRATE * (width / 2)
                before = np.cumsum(within[:-1, :, -1:], axis=0)
                values[k] = within
                values[k, 1:] += before
        powers = np.nan_to_num(TO_POWERS @ values @ TO_POWERS.T).swapaxes(1, 2)
        return powers.reshape(len(values), ORDER, -1), verdicts


def _nodes(edges: Floats) -> Floats:
    return edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2


def _depth(edges: Floats) -> Floats:
    """Each cell's width, as a share of a first cell's in the same place."""
    return np.diff(edges) / np.clip(edges[:-1], 2.0**-30, WIDEST)


def _judge(rough_x: Floats, rough_y: Floats, depth_x: Floats, depth_y: Floats) -> np.ndarray:
    """What to do about each cell. One that is not finite is halved along its wider side."""
    broken = ~np.isfinite(rough_x + rough_y)
    wants_x = np.where(broken, depth_x >= depth_y, rough_x >= rough_y)
    can = np.where(wants_x, depth_x, depth_y) > FINEST
    action = np.where(can, np.where(wants_x, SPLIT_X, SPLIT_Y), HOPELESS)
    return np.where(broken | (np.maximum(rough_x, rough_y) > 1), action, SMOOTH)
