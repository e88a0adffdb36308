"""The splines of the regressions: where their knots go, their bases, and their integrals.

- `death_quantiles` and `death_centiles` place knots among the times of death.
- `PenalisedSpline` is the basis of one variable in a smooth.
- A `TimeBasis` holds the functions of time B(t) on which a log hazard is expanded. It integrates
  a hazard on nodes that all patients share: H(t) = Σ_q w_q(t) h(node_q).

All times are in years.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from scipy.sparse import csr_array

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.units import ROUNDING
from netsurv_sk._likelihood.model import join_columns

# A spline's hazard is integrated panel by panel, with so many Gauss-Legendre nodes on each.
NODES_PER_PANEL = 7
MAX_PANEL_WIDTH = 0.6  # in log time

_leggauss = cache(legendre.leggauss)


def death_quantiles(cohort: Cohort, shares: Floats) -> Floats:
    """Return the first times by which these `shares` of the deaths after time 0 have occurred."""
    years, deaths_so_far = _death_times(cohort)
    return years[np.searchsorted(deaths_so_far / deaths_so_far[-1], shares)]


def death_centiles(cohort: Cohort, percentages: Floats) -> Floats:
    """Return centiles of the times of death, as Stata's stpm2 takes them.

    A centile that falls exactly between two deaths is midway between them in log time.
    """
    years, deaths_so_far = _death_times(cohort)
    ranks = deaths_so_far[-1] * percentages / 100
    below = np.searchsorted(deaths_so_far, ranks * (1 - 1e-12))
    above = np.searchsorted(deaths_so_far, ranks * (1 + 1e-12))
    low, high = years[below], years[np.minimum(above, len(years) - 1)]
    return np.where(low == high, low, np.sqrt(low * high))


def _death_times(cohort: Cohort) -> tuple[Floats, Floats]:
    """Return the sorted positive times of death, and the running sum of their frequency weights."""
    rows = np.flatnonzero(cohort.event & (cohort.time > 0))
    if not len(rows):
        raise InputError(
            "There are no deaths after time 0, so the excess hazard is zero and no model can be "
            "fitted. Check the status column, or use a non-parametric fitter."
        )
    time, weight = cohort.time[rows], cohort.frequency_weight[rows]
    if weight.min() == weight.max():  # sorting values is several times as fast as ordering rows
        return np.sort(time) / cohort.population.per_year, np.cumsum(weight)
    order = np.argsort(time)
    return time[order] / cohort.population.per_year, np.cumsum(weight[order])


class PenalisedSpline:
    """A natural cubic spline basis in which the roughness penalty ∫ f''(x)² dx is diagonal.

    The knots are evenly spaced quantiles of the `distinct_values`, ends included, as in R's
    survPen (Fauvernier and others, 2019). The basis functions are 1, a line, and then the
    eigenfunctions of the penalty, from the smoothest to the roughest. Their values at the knots
    are orthogonal. The penalties of a tensor product of such bases are diagonal too.

    Attributes
    ----------
    knots : (n_knots,)
    roughness : (n_knots,)
        Each function's ∫ f''², relative to that of the first curved one.
    """

    def __init__(self, distinct_values: Floats, n_knots: int) -> None:
        self.knots = np.quantile(distinct_values, np.linspace(0, 1, n_knots))
        # A spline is held as its values at the knots. Here those are scaled to lie in [0, 1].
        unit_knots = (self.knots - self.knots[0]) / np.ptp(self.knots)
        line = (unit_knots - unit_knots.mean()) / unit_knots.std()
        straight = np.column_stack([np.ones(n_knots), line])
        curved = null_space(straight.T) * np.sqrt(n_knots)  # (n_knots, n_knots - 2)

        # Between two knots f'' is linear, so there ∫ f''² = width · (mean² + change² / 12). That
        # makes the penalty R'R, where R is `root` times √width. Its eigenvectors are R's right
        # singular vectors.
        second = CubicSpline(unit_knots, curved, bc_type="natural")(unit_knots, 2)
        widths = np.diff(unit_knots)[:, None]
        root = np.vstack([(second[:-1] + second[1:]) / 2, np.diff(second, axis=0) / np.sqrt(12)])
        _, singular_values, vectors = np.linalg.svd(root * np.sqrt(np.vstack([widths, widths])))
        curved = curved @ vectors[::-1].T
        curved = curved * np.where(curved[0] < 0, -1, 1)  # so that no sign depends on LAPACK

        self.spline = CubicSpline(self.knots, np.hstack([straight, curved]), bc_type="natural")
        self.roughness = np.append([0, 0], (singular_values[::-1] / singular_values[-1]) ** 2)

    @classmethod
    def for_values(
        cls, values: Floats, n_knots: int, knots_required: bool, name: str
    ) -> "PenalisedSpline":
        """Make the basis for a variable, which errors call `name`.

        If it has fewer distinct values than `n_knots`, it gets fewer knots, unless
        `knots_required` is true because the user chose their number.
        """
        values = np.unique(values)
        needed = n_knots if knots_required else 3
        if len(values) < needed:
            noun = "values" if len(values) > 1 else "value"
            remedy = f"Give k={len(values)} or less" if len(values) >= 3 else "Use a plain term"
            raise InputError(
                f"{name} has only {len(values)} distinct {noun}, too few for a smooth with "
                f"{needed} knots. {remedy}."
            )
        return cls(values, min(n_knots, len(values)))

    def __call__(self, values: Floats) -> Floats:
        """Return the basis, (n, n_knots). Beyond the outer knots each function is linear."""
        inside = np.clip(values, self.knots[0], self.knots[-1])
        basis = self.spline(inside)
        beyond = np.flatnonzero(inside != values)
        if len(beyond):
            basis[beyond] += self.spline(inside[beyond], 1) * (values - inside)[beyond, None]
        return basis


def tensor_roughness(margins: Sequence[PenalisedSpline]) -> Floats:
    """Return the diagonal penalties of a tensor product: (margins, products of their functions).

    The last margin's function changes fastest, as in `row_kron`.
    """
    grids = np.meshgrid(*(margin.roughness for margin in margins), indexing="ij")
    return np.reshape(grids, (len(margins), prod(len(margin.knots) for margin in margins)))


def gauss_rule(edges: Floats, order: int) -> tuple[Floats, Floats]:
    """Return Gauss-Legendre nodes and weights for the panels between `edges`: (panels, order)."""
    points, weights = _leggauss(order)
    half_width = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half_width * (points + 1), half_width * weights


class TimeBasis(ABC):
    """Functions of time for a log hazard. The first is 1, and the baseline's others are 0 at 0."""

    labels: list[str]  # of the baseline's functions after the first
    nodes: Floats  # the times at which a hazard is evaluated, to integrate it
    end: float  # of follow-up
    breaks: Floats = np.empty(0)  # the times at which the functions jump
    refinement = 1  # how many times the usual number of nodes it has

    @abstractmethod
    def __call__(self, years: Floats) -> Floats:
        """Return the functions' values: (len(years), functions)."""

    @abstractmethod
    def quadrature(self, years: Floats) -> Floats:
        """Return the weights w_q(t) that integrate from 0 to each time: (len(years), nodes)."""

    def factored_quadrature(self, years: Floats) -> tuple[Floats | csr_array, Floats]:
        """Return two matrices whose product is `quadrature`. The first may be sparse."""
        return self.quadrature(years), np.eye(len(self.nodes))

    def nodes_needed(self, years: Floats) -> int:
        """Return how many of the first nodes are enough to integrate up to all these times."""
        return len(self.nodes)

    def finer(self) -> "TimeBasis":
        """Return the same functions on more nodes, or this basis if its integrals are exact."""
        return self


class PiecewiseBasis(TimeBasis):
    """1, and the indicator of each interval (a, b] but the first. Each interval has one node.

    `per_year` is the user's time units in a year. It serves only to label the functions.
    """

    def __init__(self, breakpoints: Floats, end: float, per_year: float) -> None:
        self.end = end
        self.breaks = breakpoints
        self.edges = np.concatenate([[0], breakpoints, [end]])
        self.nodes = (self.edges[:-1] + self.edges[1:]) / 2
        self.labels = [f"t>{edge * per_year:.6g}" for edge in breakpoints]

    def __call__(self, years: Floats) -> Floats:
        values = np.eye(len(self.nodes))  # by function and interval
        values[0] = 1
        return values.take(np.searchsorted(self.breaks * (1 + ROUNDING), years), axis=1).T

    def quadrature(self, years: Floats) -> Floats:
        """The weight of a node is the time that is spent in its interval."""
        return np.clip(years - self.edges[:-1, None], 0, np.diff(self.edges)[:, None]).T


class SplineBasis(TimeBasis):
    """A natural cubic spline in s = log(t + shift).

    The logarithm follows the steep early hazard of many cancers, and the shift keeps it finite
    at 0. The knots are 0, `inner_knots` and `end`. The coefficients are the spline's value at 0,
    and its values at the other knots less that. The functions of any `time_margins`, which are
    smooths' splines in t, come after the baseline's, each without its constant. `per_year`, the
    user's time units in a year, serves only to label the functions.

    Integrals are taken in s, by Gauss-Legendre rules on panels that end at the knots. In the panel
    that a time falls in, the polynomial through the panel's nodes is integrated up to that time.
    """

    def __init__(
        self,
        inner_knots: Floats,
        end: float,
        shift: float,
        per_year: float,
        time_margins: Sequence[PenalisedSpline] = (),
        refinement: int = 1,
    ) -> None:
        self.inner_knots = inner_knots
        self.end = end
        self.shift = shift
        self.per_year = per_year
        self.time_margins = time_margins
        self.refinement = refinement

        knots = np.concatenate([[0], inner_knots, [end]])
        self.labels = [f"t={knot * per_year:.6g}" for knot in knots[1:]]
        log_knots = np.log(knots + shift)
        values = np.eye(len(knots))
        values[:, 0] = 1
        self.spline = CubicSpline(log_knots, values, bc_type="natural")

        self.edges = self._panel_edges(log_knots)  # in s
        log_nodes, weights = gauss_rule(self.edges, NODES_PER_PANEL)
        dt_ds = np.exp(log_nodes)
        self.nodes = (dt_ds - shift).ravel()
        self.weight_coefficients = self._weight_coefficients(weights, dt_ds)

    def _panel_edges(self, log_knots: Floats) -> Floats:
        """Return edges at the knots of every function, and evenly spaced between them."""
        margin_knots = [knot for margin in self.time_margins for knot in margin.knots[1:-1]]
        knots = np.union1d(log_knots, np.log(np.add(margin_knots, self.shift)))
        fewest = 1 if self.time_margins else 2  # a margin's knots are close together already
        counts = np.maximum(np.ceil(np.diff(knots) / MAX_PANEL_WIDTH), fewest).astype(int)
        edges = [
            np.linspace(knots[k], knots[k + 1], count + 1)[1:]
            for k, count in enumerate(counts * self.refinement)
        ]
        return np.concatenate([knots[:1], *edges])

    def _weight_coefficients(self, weights: Floats, dt_ds: Floats) -> Floats:
        """Return each node's weight as a polynomial in r, the share of its panel that t has passed.

        The shape is (panels × powers of r, nodes), where the panel is the one that t lies in.
        """
        n_panels = len(dt_ds)
        coefficients = np.zeros((n_panels, 1 + NODES_PER_PANEL, n_panels, NODES_PER_PANEL))
        # The constant term holds the full weights of the earlier panels.
        coefficients[:, 0] = np.tri(n_panels, k=-1)[:, :, None] * (dt_ds * weights)
        # The other terms are the integrals of the Lagrange polynomials of the panel's own nodes.
        unit_nodes = gauss_rule(np.array([0.0, 1.0]), NODES_PER_PANEL)[0][0]
        lagrange = np.linalg.inv(np.vander(unit_nodes, increasing=True))
        integrated = lagrange / np.arange(1, NODES_PER_PANEL + 1)[:, None]
        dt_dr = dt_ds * np.diff(self.edges)[:, None]
        panels = np.arange(n_panels)
        coefficients[panels, 1:, panels] = integrated * dt_dr[:, None]
        return coefficients.reshape(-1, len(self.nodes))

    def __call__(self, years: Floats) -> Floats:
        years = np.minimum(years, self.end)
        margins = (margin(years)[:, 1:] for margin in self.time_margins)
        return join_columns(self.spline(np.log(years + self.shift)), *margins)

    def quadrature(self, years: Floats) -> Floats:
        powers, coefficients = self.factored_quadrature(years)
        return powers @ coefficients

    def factored_quadrature(self, years: Floats) -> tuple[Floats | csr_array, Floats]:
        """Return each time's powers of r in its own panel's columns, and their coefficients."""
        s = np.log(np.minimum(years, self.end) + self.shift)
        panel = np.searchsorted(self.edges[1:-1], s)
        share = (s - self.edges[panel]) / np.diff(self.edges)[panel] * (years > 0)
        n_powers = 1 + NODES_PER_PANEL
        powers = np.ones((n_powers, len(years)))
        for power in range(1, n_powers):
            np.multiply(powers[power - 1], share, out=powers[power])

        n_columns = len(self.weight_coefficients)
        columns = np.arange(n_columns, dtype=np.int32).reshape(-1, n_powers).take(panel, axis=0)
        row_starts = np.arange(0, columns.size + 1, n_powers, dtype=np.int32)
        sparse = csr_array((powers.T.ravel(), columns.ravel(), row_starts), (len(years), n_columns))
        return sparse, self.weight_coefficients

    def nodes_needed(self, years: Floats) -> int:
        last = np.log(np.minimum(years, self.end).max(initial=0) + self.shift)
        return NODES_PER_PANEL * (1 + int(np.searchsorted(self.edges[1:-1], last + ROUNDING)))

    def finer(self) -> "SplineBasis":
        refinement = 3 * self.refinement
        return SplineBasis(
            self.inner_knots, self.end, self.shift, self.per_year, self.time_margins, refinement
        )

    def find_margin(self, n_knots: int) -> tuple[int, PenalisedSpline]:
        """Return where a time margin's functions start, not counting the 1, and that margin."""
        sizes = [len(margin.knots) for margin in self.time_margins]
        k = sizes.index(n_knots)
        return len(self.labels) + sum(size - 1 for size in sizes[:k]), self.time_margins[k]
