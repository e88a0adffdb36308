"""Functions of a copula's weights, as polynomials on cells of (y, x) = (-log u, -log v).

u is net survival and v is population survival. A `Surface` holds the polynomials for one copula.

A cell is a bin of y by a bin of x. On it, each function is interpolated at 8 × 8 Chebyshev nodes
by a polynomial in the two variables, each scaled from -1 to 1. The solver reads only these
polynomials, so a copula family that is written in plain numpy runs at compiled speed.

A bin of y is tabulated when the solver first reaches it. The last Chebyshev coefficient in each
direction estimates the error, and each cell gets a status: accurate, or to be halved in x or in y.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import pairwise
from operator import mul
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from netsurv_sk._copulas.base import Copula
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._kernels.copula.binning import N_POWERS
from netsurv_sk._kernels.simd import aligned

MIN_Y = 2.0**-20  # a lower y, where the estimate is about 1 or above it, takes the weights at u = 1
MAX_Y = 40  # about where the bins of y end, at a net survival of 4e-18
WIDEST_BIN = 0.5
SMOOTH_FIRST_BIN = 0.125  # the width of the first bin, if the copula is smooth at u = v = 1
MAX_REFINEMENT = 2.0**-7  # a bin is halved down to this share of its first width

# The status of a cell. An unresolved one is inaccurate, and can be halved no further.
ACCURATE, SPLIT_X, SPLIT_Y, UNRESOLVED = range(4)

# The nodes include both ends of a bin, so that neighbouring polynomials meet.
NODES = -np.cos(np.pi * np.arange(N_POWERS) / (N_POWERS - 1))
# Matrices from the values at the nodes to the Chebyshev coefficients, to the coefficients of the
# powers, and to the antiderivative and the derivative at the nodes.
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES, N_POWERS - 1))
TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
INTEGRATE = chebyshev.chebval(NODES, chebyshev.chebint(TO_CHEBYSHEV, lbnd=-1))
DIFFERENTIATE = chebyshev.chebval(NODES, chebyshev.chebder(TO_CHEBYSHEV)).T

BINS_AT_ONCE = 8  # bins of x are tabulated in multiples of this, so that a result serves again
MAX_CACHED = 128  # tabulations that are kept for one copula


class CopulaWeights(NamedTuple):
    """The generalised estimator's weights a = C₁, b = C₂ v / u and c = C / u."""

    a: Floats
    b: Floats
    c: Floats


class Integrand(NamedTuple):
    """A function to sum over patients: a product of powers of the weights a, b and c."""

    powers: tuple[int, int, int]  # of a, b and c
    tolerance: float = 3e-5  # of its last Chebyshev coefficient, relative to its size
    integrated: bool = False  # tabulate its antiderivative in x
    differentiated: bool = False  # tabulate its derivative in y

    def evaluate(self, weights: CopulaWeights) -> Floats:
        return reduce(mul, (w**p for w, p in zip(weights, self.powers, strict=True) if p))


class Tabulation(NamedTuple):
    """The polynomials of all integrands on one bin of y."""

    coefficients: Floats  # (n_integrands, n_x_bins × powers of x, powers of y)
    status: Ints  # (n_integrands, n_x_bins)


class SurfaceArrays(NamedTuple):
    """The tabulations that have been made so far, as the solver reads them."""

    y_edges: Floats
    position: Ints  # where each bin of y is in the next two arrays; -1 until it is tabulated
    coefficients: Floats  # each `Tabulation.coefficients`, along a first axis
    status: Ints  # likewise


def initial_edges(highest: float, smallest: float) -> Floats:
    """Return the edges of bins from 0 to beyond `highest`.

    Copulas are least smooth near u = 1 and v = 1, so the widths double from the `smallest`.
    """
    doubling = smallest * 2.0 ** np.arange(round(np.log2(WIDEST_BIN / smallest)))
    even = WIDEST_BIN * np.arange(1, highest / WIDEST_BIN + 2 + BINS_AT_ONCE)
    return np.concatenate([[0], doubling, even])


def bins_covering(edges: Floats, lowest: float, highest: float) -> slice:
    """Return the bins between `edges` that hold the values from `lowest` through `highest`."""
    first, stop = np.searchsorted(edges, (lowest, highest), side="right").tolist()
    return slice(max(first - 1, 0), max(stop, 1))


def halve(edges: Floats, bins: Ints) -> Floats:
    """Return the `edges`, with a new one in the middle of each of these `bins`."""
    return np.union1d(edges, (edges[bins] + edges[bins + 1]) / 2)


class Surface:
    """The polynomials of some `integrands` under one `copula`.

    Attributes
    ----------
    y_edges : array
        The edges of the bins of y. Bin 0 ends at `MIN_Y`, and nothing depends on y within it.
    smallest_bin : float
        The width that the first bins of x and y need.
    arrays : SurfaceArrays
        What the solver reads, once `select` has been called.
    """

    def __init__(self, copula: Copula, integrands: Sequence[Integrand]) -> None:
        self.copula = copula
        self.integrands = tuple(integrands)
        self._cache = _shared_cache(repr(copula), self.integrands) if is_built_in(copula) else {}
        # If a = 0 at u = 1, the equation has no meaning there, and independence takes over.
        self._copula_at_one = copula if copula.partial_u(1.0, 0.5) > 0 else Independence()

        # One trial cell shows whether the corner at u = v = 1 needs small bins.
        self.y_edges = np.array([0, MIN_Y, SMOOTH_FIRST_BIN])
        self.smallest_bin = MIN_Y
        if self._copula_at_one is copula:
            trial = self._tabulation(1, np.array([0, SMOOTH_FIRST_BIN]))
            if (trial.status == ACCURATE).all():
                self.smallest_bin = SMOOTH_FIRST_BIN
        self.y_edges = np.union1d(initial_edges(MAX_Y, self.smallest_bin), MIN_Y)

    def refined(self, x_edges: Floats, factor: float = 1.0) -> Floats:
        """Halve the bins of x that are too wide at a typical y, when multiplied by `factor`.

        Doing so in advance saves binning the cohort again when the solver finds them.
        """
        y_bin = int(np.searchsorted(self.y_edges, WIDEST_BIN))
        for _ in range(2):
            status = self._tabulation(y_bin, factor * x_edges).status
            too_wide = np.flatnonzero((status == SPLIT_X).any(axis=0))
            if not len(too_wide):
                break
            x_edges = halve(x_edges, too_wide)
        return x_edges

    def select(self, x_edges: Floats, x_bins: slice) -> None:
        """Start empty `arrays` for these bins of x, with room for four bins of y."""
        self._x_edges, self._x_bins = x_edges, x_bins
        n_integrands = len(self.integrands)
        n_x_bins = x_bins.stop - x_bins.start
        self.arrays = SurfaceArrays(
            y_edges=self.y_edges,
            position=np.full(len(self.y_edges) - 1, -1),
            coefficients=aligned(4, n_integrands, n_x_bins * N_POWERS, N_POWERS),
            status=np.empty((4, n_integrands, n_x_bins), dtype=np.int8),
        )

    def split(self, y_bin: int) -> None:
        """Halve a bin of y. Neither half is tabulated yet."""
        self.y_edges = halve(self.y_edges, np.array([y_bin]))
        index = np.insert(self.arrays.position, y_bin, -1)
        index[y_bin + 1] = -1
        self.arrays = self.arrays._replace(y_edges=self.y_edges, position=index)

    def fill(self, y_bin: int) -> None:
        """Tabulate a bin of y into `arrays`, whose room is doubled if they are full."""
        _, index, coefficients, status = self.arrays
        free = index.max() + 1
        if free == len(status):
            larger = aligned(2 * free, *coefficients.shape[1:])
            coefficients = np.concatenate([coefficients] * 2, out=larger)
            status = np.concatenate([status] * 2)
        index[y_bin] = free
        coefficients[free], status[free] = self._on_bins(y_bin, self._x_edges, self._x_bins)
        self.arrays = SurfaceArrays(self.y_edges, index, coefficients, status)

    def at(self, y: Floats, x_edges: Floats, x_bins: slice) -> Floats:
        """Return the polynomials in x at each `y`: (n_integrands, len(y), n_x_bins × powers).

        The differentiated integrands, which must come last, are left out.
        """
        y = np.maximum(y, 0)
        n_integrands = sum(not integrand.differentiated for integrand in self.integrands)
        y_bins = np.minimum(np.searchsorted(self.y_edges, y, "right"), len(self.y_edges) - 1) - 1
        low, high = self.y_edges[y_bins], self.y_edges[y_bins + 1]
        powers = np.vander((2 * y - low - high) / (high - low), N_POWERS, increasing=True)
        values = np.empty((n_integrands, len(y), (x_bins.stop - x_bins.start) * N_POWERS))
        # One product of matrices serves each run of values in the same bin of y.
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(y_bins)) + 1, len(y)]):
            coefficients = self._on_bins(y_bins[start], x_edges, x_bins).coefficients[:n_integrands]
            np.matmul(powers[start:stop], coefficients.swapaxes(1, 2), out=values[:, start:stop])
        return values

    def _on_bins(self, y_bin: int, x_edges: Floats, x_bins: slice) -> Tabulation:
        """Return the tabulation of a bin of y on some bins of x."""
        rounded_up = -(-x_bins.stop // BINS_AT_ONCE) * BINS_AT_ONCE
        coefficients, status = self._tabulation(y_bin, x_edges[: rounded_up + 1])
        columns = slice(x_bins.start * N_POWERS, x_bins.stop * N_POWERS)
        return Tabulation(coefficients[:, columns], status[:, x_bins])

    def _tabulation(self, y_bin: int, x_edges: Floats) -> Tabulation:
        """Return the tabulation of a bin of y on all the bins of x, from the cache if possible."""
        key = *self.y_edges[y_bin : y_bin + 2].tolist(), x_edges.tobytes()
        found = self._cache.get(key)
        if found is None:
            if len(self._cache) >= MAX_CACHED:
                self._cache.clear()
            found = self._cache[key] = self._tabulate(y_bin, x_edges)
        return found

    @np.errstate(all="ignore")  # a cell that is not finite gets a status that says so
    def _tabulate(self, y_bin: int, x_edges: Floats) -> Tabulation:
        y_edges = self.y_edges[y_bin : y_bin + 2]
        x_widths = np.diff(x_edges)[:, None, None]
        u = np.exp(-np.maximum(_nodes(y_edges), MIN_Y))[:, :, None]
        v = np.exp(-_nodes(x_edges))[:, None, :]
        copula = self.copula if y_bin else self._copula_at_one
        weights = CopulaWeights(
            a=copula.partial_u(u, v), b=copula.partial_v(u, v) * v / u, c=copula.cdf(u, v) / u
        )
        # (n_integrands, n_x_bins, nodes of y, nodes of x)
        values = np.stack([integrand.evaluate(weights) for integrand in self.integrands])

        error_x, error_y = self._errors(values, weights, x_widths)
        relative_y_width = _relative_widths(y_edges) if y_bin else np.zeros(1)
        status = _status(error_x, error_y, _relative_widths(x_edges), relative_y_width)

        values = np.where(np.isfinite(values), values, 0)
        for k, integrand in enumerate(self.integrands):
            if integrand.integrated:
                within_bin = values[k] @ INTEGRATE * (x_widths / 2)
                earlier_bins = np.cumsum(within_bin[:-1, :, -1:], axis=0)
                values[k] = within_bin
                values[k, 1:] += earlier_bins
            if integrand.differentiated:
                scale = 2 / np.diff(y_edges) if y_bin else 0.0
                values[k] = DIFFERENTIATE @ values[k] * scale
        coefficients = np.nan_to_num(TO_POWERS @ values @ TO_POWERS.T).swapaxes(2, 3)
        return Tabulation(coefficients.reshape(len(values), -1, N_POWERS), status)

    def _errors(
        self, values: Floats, weights: CopulaWeights, x_widths: Floats
    ) -> tuple[Floats, Floats]:
        """Return each cell's last Chebyshev coefficient in x and in y, over its tolerance."""
        allowed = np.abs(values)
        for k, integrand in enumerate(self.integrands):
            # The population term divides this integral by Σ 1 / c, so its error counts relative to
            # 1 / c too. A narrow bin adds little to the integral, and may err by more.
            if integrand.integrated:
                allowed[k] = (allowed[k] + 1 / weights.c) / np.minimum(100 * x_widths, 1)
            allowed[k] = integrand.tolerance * np.maximum(allowed[k], 1)
        error_x = (np.abs(values @ TO_CHEBYSHEV[-1]) / allowed.min(axis=-1)).max(axis=-1)
        error_y = (np.abs(TO_CHEBYSHEV[-1] @ values) / allowed.min(axis=-2)).max(axis=-1)
        return error_x, error_y


@lru_cache(maxsize=32)
def _shared_cache(copula: str, integrands: tuple[Integrand, ...]) -> dict[tuple, Tabulation]:
    """Return the cache for a copula's `repr`. Tabulations depend on no data, so fits share them."""
    return {}


def is_built_in(copula: Copula) -> bool:
    """Return whether the copula is one of this package's, whose `repr` identifies it fully."""
    inner = getattr(copula, "copula", None)  # of a rotated one
    own = type(copula).__module__.startswith("netsurv_sk.")
    return own and (inner is None or is_built_in(inner))


def _nodes(edges: Floats) -> Floats:
    """Return the nodes in each bin, of shape (n_bins, N_POWERS)."""
    return edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2


def _relative_widths(edges: Floats) -> Floats:
    """Return each bin's width, as a share of that of an initial bin in the same place."""
    return np.diff(edges) / np.clip(edges[:-1], 2.0**-30, WIDEST_BIN)


def _status(error_x: Floats, error_y: Floats, width_x: Floats, width_y: Floats) -> Ints:
    """Return each cell's status, from its errors over the tolerance and its relative widths.

    A cell is halved in the direction of its larger error, or along its wider side if it is not
    finite.
    """
    not_finite = ~np.isfinite(error_x + error_y)
    along_x = np.where(not_finite, width_x >= width_y, error_x >= error_y)
    can_halve = np.where(along_x, width_x, width_y) > MAX_REFINEMENT
    remedy = np.where(can_halve, np.where(along_x, SPLIT_X, SPLIT_Y), UNRESOLVED)
    return np.where(not_finite | (np.maximum(error_x, error_y) > 1), remedy, ACCURATE)
