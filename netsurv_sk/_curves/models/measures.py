"""What a fitted model says of each patient: survival, crude mortality, life expectancy and more.

Let S_E be the patient's net survival, with the density f_E. Let v be their population survival,
and C the copula, with C₁ its derivative in S_E. For a patient who reaches the time a (`given`),
the measures at time t are

    net_survival          S_E(t) / S_E(a)
    all_cause_survival    S_O(t) / S_O(a), where S_O = C(S_E, v)
    crude_disease         ∫ C₁(S_E, v) f_E ds / S_O(a)
    crude_other           1 - all_cause_survival - crude_disease
    restricted_mean       ∫ S_E ds / S_E(a)
    life_expectancy       ∫ S_O ds / S_O(a)
    life_years_lost       ∫ v ds / v(a) - life_expectancy
    cure_fraction         π = S_E(∞) / S_E(a)
    uncured_survival      (net_survival - π) / (1 - π)

The integrals run from a to t, by Gauss-Legendre rules on panels. Variances come from the delta
method, with finite differences. In shapes, n counts patients and m times.

`ConditionalLifetimes`, at the end, gives the predictions of lifelines' regression fitters.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from netsurv_sk._copulas.base import is_independent
from netsurv_sk._copulas.families import Independence
from netsurv_sk._core.arrays import Floats, safe_divide
from netsurv_sk._core.blas import one_blas_thread
from netsurv_sk._core.caching import cached_property
from netsurv_sk._core.errors import InputError
from netsurv_sk._core.threads import chunks, thread_map
from netsurv_sk._curves.models.mean import (
    ModelCurve,
    gradient_of_sum,
    panel_edges,
    reference_derivatives,
)
from netsurv_sk._likelihood.model import ChainRule
from netsurv_sk._likelihood.splines import gauss_rule
from netsurv_sk._population.people import Population

Result = TypeVar("Result")

N_PANELS = 60
NODES_PER_PANEL = 3
UNIT_PANEL_WEIGHTS = gauss_rule(np.array([0.0, 1.0]), NODES_PER_PANEL)[1][0]
# Over so many rows the kinks in their population survival average out, so the gradient of their
# mean has four correct digits on fewer panels.
MANY_ROWS = 5000
N_GRADIENT_PANELS = 12
# In years: where the fine panels end, and where the coarse ones after them end.
END_OF_LIFE = 120.0
END_OF_INTEGRATION = 1e5
# In multiples of the follow-up. An area under a curve that still grows there counts as infinite.
LONGEST_LIFETIME = 1e12


class MeasureInfo(NamedTuple):
    """How a measure is shown, and what it needs."""

    label: str
    scale: Literal["survival", "log", "plain"]  # of its intervals
    needs_population: bool = False
    lifelong: bool = False  # without times, it is taken over the whole of life
    needs_cure: bool = False


MeasureName: TypeAlias = Literal[
    "net_survival",
    "all_cause_survival",
    "excess_hazard",
    "crude_disease",
    "crude_other",
    "restricted_mean",
    "life_expectancy",
    "life_years_lost",
    "cure_fraction",
    "uncured_survival",
]
MEASURES = {
    "net_survival": MeasureInfo("Net survival", "survival"),
    "all_cause_survival": MeasureInfo("All-cause survival", "survival", needs_population=True),
    "excess_hazard": MeasureInfo("Excess hazard", "log"),
    "crude_disease": MeasureInfo(
        "Probability of death from the disease", "survival", needs_population=True
    ),
    "crude_other": MeasureInfo(
        "Probability of death from other causes", "survival", needs_population=True
    ),
    "restricted_mean": MeasureInfo("Restricted mean of net survival", "plain"),
    "life_expectancy": MeasureInfo(
        "Life expectancy", "plain", needs_population=True, lifelong=True
    ),
    "life_years_lost": MeasureInfo(
        "Loss of life expectancy", "plain", needs_population=True, lifelong=True
    ),
    "cure_fraction": MeasureInfo("Cure fraction", "survival", lifelong=True, needs_cure=True),
    "uncured_survival": MeasureInfo("Net survival of the uncured", "survival", needs_cure=True),
}


class MeasureQuery(NamedTuple):
    """One of `MEASURES` at some times, for patients who reach `given`."""

    measure: str
    times: Floats
    given: float = 0.0


class PanelRule(NamedTuple):
    """A Gauss-Legendre rule, with the weights that integrate from `given` to each time."""

    edges: Floats  # (panels + 1,): a panel is the interval between two of these
    nodes: Floats  # (panels × NODES_PER_PANEL,)
    panel_weights: Floats  # (panels, m): 1 if the panel lies between `given` and the time, or 0
    node_weights: Floats  # (nodes, m)


class PatientMeasures:
    """Each of `MEASURES` is a method, from the parameters to values of shape (n, m).

    If there is one more parameter than the model has, it is the logarithm of an estimated factor on
    the population's rates. It is passed so that its uncertainty enters the variances.
    """

    def __init__(
        self,
        curve: ModelCurve,
        design: Floats,
        population: Population | None,
        query: MeasureQuery,
        n_panels: int,
    ) -> None:
        self.curve = curve
        self.design = design
        self.population = population
        self.n_panels = n_panels
        self.copula = curve.fit.spec.copula or Independence()
        self.n_params = len(curve.fit.params)
        self.times = np.append(query.given, query.times)  # so column 0 is always at `given`

    def net_survival(self, params: Floats) -> Floats:
        cumulative = self._cumulative_hazard(params, self.times)
        return np.exp(cumulative[:, :1] - cumulative[:, 1:])

    def all_cause_survival(self, params: Floats) -> Floats:
        survival = self._all_cause_at_times(params)
        return survival[:, 1:] / survival[:, :1]

    def excess_hazard(self, params: Floats) -> Floats:
        return self._hazard(params, self.times[1:])

    def crude_disease(self, params: Floats) -> Floats:
        """On each panel, multiply the exact fall in S_E by the mean of C₁ under f_E.

        Unlike a direct rule, this stays accurate where the density is infinite at 0.
        """
        rule = self._rule
        net = self._net(params, rule.nodes)
        density = net * np.minimum(np.abs(self._hazard(params, rule.nodes)), 1e300)
        population = self._with_rate_factor(params, self._population_on_nodes)
        c_1 = population if is_independent(self.copula) else self.copula.partial_u(net, population)
        mean_c_1 = safe_divide(_panel_means(density * c_1), _panel_means(density))
        falls = -np.diff(self._net(params, rule.edges))
        return (falls * mean_c_1) @ rule.panel_weights / self._all_cause_at_times(params)[:, :1]

    def crude_other(self, params: Floats) -> Floats:
        return 1 - self.all_cause_survival(params) - self.crude_disease(params)

    def restricted_mean(self, params: Floats) -> Floats:
        return self._area(self._net(params, self._rule.nodes), self._net(params, self.times))

    def life_expectancy(self, params: Floats) -> Floats:
        on_nodes = self._all_cause(params, self._rule.nodes, self._population_on_nodes)
        return self._area(on_nodes, self._all_cause_at_times(params))

    def life_years_lost(self, params: Floats) -> Floats:
        on_nodes = self._with_rate_factor(params, self._population_on_nodes)
        at_times = self._with_rate_factor(params, self._population_at_times)
        return self._area(on_nodes, at_times) - self.life_expectancy(params)

    def cure_fraction(self, params: Floats) -> Floats:
        cumulative = self._cumulative_hazard(params, np.array([self.times[0], np.inf]))
        return np.exp(cumulative[:, :1] - cumulative[:, 1:]) * np.ones(len(self.times) - 1)

    def uncured_survival(self, params: Floats) -> Floats:
        cured = self.cure_fraction(params)
        return (self.net_survival(params) - cured) / (1 - cured)

    def _cumulative_hazard(self, params: Floats, times: Floats) -> Floats:
        years = self.curve.years(times)
        return self.curve.model.cumulative_hazard(params[: self.n_params], self.design, years)

    def _hazard(self, params: Floats, times: Floats) -> Floats:
        return self.curve.row_hazards(params[: self.n_params], self.design, times)

    def _net(self, params: Floats, times: Floats) -> Floats:
        return np.exp(-self._cumulative_hazard(params, times))

    def _with_rate_factor(self, params: Floats, population: Floats) -> Floats:
        """Return the `population` survival v, or v^f if `params` has a factor f on its rates."""
        return population ** np.exp(params[-1]) if params[self.n_params :].any() else population

    def _all_cause(self, params: Floats, times: Floats, population: Floats) -> Floats:
        """Return S_O at `times`, where population survival is `population`."""
        net = self._net(params, times)
        population = self._with_rate_factor(params, population)
        return net * population if is_independent(self.copula) else self.copula.cdf(net, population)

    def _all_cause_at_times(self, params: Floats) -> Floats:
        return self._all_cause(params, self.times, self._population_at_times)

    def _area(self, on_nodes: Floats, at_times: Floats) -> Floats:
        """Return the area under a survival curve after `given`, over its value at `given`."""
        return on_nodes @ self._rule.node_weights / at_times[:, :1]

    @cached_property
    def _rule(self) -> PanelRule:
        """Fine panels up to the end of life, coarse ones after it, and an edge at every time."""
        curve = self.curve
        times = np.minimum(self.times, curve.end)
        within_life = np.minimum(times, END_OF_LIFE * curve.per_year)
        fine = panel_edges(within_life, self.n_panels, curve.breaks)
        # An early time would have only a panel or two, just where the hazard may be steepest.
        early = times[times > 0].min(initial=fine[-1]) * np.array([0.002, 0.03, 0.2])
        first_panel_end = fine[1] if len(fine) > 1 else 0
        fine = np.union1d(fine, early[early < first_panel_end])
        coarse = np.geomspace(END_OF_LIFE, END_OF_INTEGRATION, 20) * curve.per_year
        edges = np.union1d(fine, [*coarse[coarse < times.max()], *times[np.isfinite(times)]])

        nodes, weights = gauss_rule(edges, NODES_PER_PANEL)
        in_range = ((edges[:-1] >= self.times[0]) & (edges[1:] <= self.times[1:, None])).T
        node_weights = weights.ravel()[:, None] * in_range.repeat(NODES_PER_PANEL, axis=0)
        return PanelRule(edges, nodes.ravel(), in_range.astype(float), node_weights)

    @cached_property
    def _population_at_times(self) -> Floats:
        assert self.population is not None
        times = np.minimum(self.times, END_OF_INTEGRATION * self.curve.per_year)
        survival = self.population.survival(times)
        if (survival[:, np.isinf(self.times)] > 1e-9).any():
            raise InputError(
                "In this rate table some would live for ever, since its oldest age has next to no "
                "mortality. Give finite times, or a table that runs to the end of life."
            )
        return survival

    @cached_property
    def _population_on_nodes(self) -> Floats:
        assert self.population is not None
        return self.population.survival(self._rule.nodes)


def _panel_means(on_nodes: Floats) -> Floats:
    """Return a function's mean over each panel: from (n, nodes) to (n, panels)."""
    return (on_nodes.reshape(-1, NODES_PER_PANEL) @ UNIT_PANEL_WEIGHTS).reshape(len(on_nodes), -1)


def measure_by_patient(
    curve: ModelCurve, design: Floats, population: Population | None, query: MeasureQuery
) -> tuple[Floats, Floats]:
    """Return the measure and its variance, each (n, m)."""
    values, variances = np.empty((2, len(design), len(query.times)))

    def store(rows: slice, chunk_values: Floats, derivatives: Floats, rule: ChainRule) -> None:
        reference_of = np.unique(rule.references, return_inverse=True)[1]
        gradient = derivatives[:, :, reference_of] * rule.factors[:, None]
        values[rows] = chunk_values
        variances[rows] = curve.variance(gradient, rule.places)

    _map_chunks(store, curve, design, population, query, N_PANELS)
    return values, variances


def mean_measure(
    curve: ModelCurve,
    design: Floats,
    population: Population | None,
    weight: Floats,
    query: MeasureQuery,
) -> tuple[Floats, Floats]:
    """Return the rows' weighted mean of the measure, (m,), and its gradient, (m, parameters)."""
    if not weight.all():
        counted = weight > 0
        design, weight = design[counted], weight[counted]
        population = None if population is None else population.take(counted)
    share = weight / weight.sum()

    def chunk_sums(rows: slice, values: Floats, derivatives: Floats, rule: ChainRule) -> Floats:
        gradient = gradient_of_sum(derivatives, rule, share[rows], curve.fit.spec.n_params)
        return np.column_stack([share[rows] @ values, gradient])

    # At early times crude_other is a small difference, whose gradient needs all the panels.
    can_be_coarse = len(design) >= MANY_ROWS and query.measure != "crude_other"
    n_panels = N_GRADIENT_PANELS if can_be_coarse else N_PANELS
    total = np.sum(_map_chunks(chunk_sums, curve, design, population, query, n_panels), axis=0)
    return total[:, 0], total[:, 1:]


@one_blas_thread()
def _map_chunks(
    function: Callable[[slice, Floats, Floats, ChainRule], Result],
    curve: ModelCurve,
    design: Floats,
    population: Population | None,
    query: MeasureQuery,
    n_gradient_panels: int,
) -> list[Result]:
    """Call `function` on chunks of rows, in threads, and return its results.

    It gets the rows, their values, the values' `reference_derivatives`, and their chain rule.
    """
    _check_query(curve, query)
    has_factor = curve.fit.spec.estimates_rate_factor and population is not None
    # The population's rates are scaled already, so the log factor is 0 from here.
    params = np.append(curve.fit.params, 0.0) if has_factor else curve.fit.params
    nan_past_end = curve.nan_past_end(query.times)

    @np.errstate(all="ignore")
    def on_chunk(rows: slice) -> Result:
        people = None if population is None else population.take(rows)
        rule = curve.model.chain_rule(design[rows])
        if has_factor:
            rule = rule.with_parameter(len(params) - 1)

        def measure(n_panels: int) -> Callable[[Floats], Floats]:
            measures = PatientMeasures(curve, design[rows], people, query, n_panels)
            return getattr(measures, query.measure)

        values, derivatives = reference_derivatives(measure(n_gradient_panels), params, rule)
        if n_gradient_panels != N_PANELS:
            values = measure(N_PANELS)(params)
        values = np.broadcast_to(values + nan_past_end, (len(rule.factors), len(query.times)))
        return function(rows, values, derivatives + nan_past_end[:, None], rule)

    n_columns = len(query.times) + NODES_PER_PANEL * N_PANELS
    return thread_map(on_chunk, chunks(len(design), 16 + 2**18 // n_columns))


def _check_query(curve: ModelCurve, query: MeasureQuery) -> None:
    """Raise if the model cannot give this measure at these times."""
    if MEASURES[query.measure].needs_cure and not curve.model.has_cure:
        raise InputError(f"{query.measure!r} needs a cure model: see the option `cure`.")
    if np.isinf(query.times).any():
        if np.isfinite(curve.end):
            raise InputError(
                f"This baseline ends with follow-up, at {curve.end:.4g}. Give times up to then, or "
                "fit baseline='royston-parmar' or 'weibull', which extrapolate."
            )
        if query.measure == "restricted_mean":
            raise InputError("A restricted mean needs a finite time.")


class ConditionalLifetimes(NamedTuple):
    """Each patient's net survival, conditional on reaching their own time `after`.

    All times count from `after`. H and h are the cumulative excess hazard and the excess hazard.
    """

    curve: ModelCurve
    design: Floats
    after: Floats  # (n,)

    @np.errstate(all="ignore")
    def cumulative_hazard(self, times: Floats) -> Floats:
        """Return H(after + t) - H(after), (n, m)."""
        if self.after.any():
            cumulative = self._cumulative_from_diagnosis(np.append(0, times))
            return cumulative[:, 1:] - cumulative[:, :1]
        curve = self.curve
        values = curve.model.cumulative_hazard(curve.fit.params, self.design, curve.years(times))
        return values + curve.nan_past_end(times)

    @np.errstate(all="ignore")
    def hazard(self, times: Floats) -> Floats:
        """Return h(after + t), (n, m)."""
        if self.after.any():
            return self._hazards(times)[1]
        curve = self.curve
        return curve.row_hazards(curve.fit.params, self.design, times) + curve.nan_past_end(times)

    def percentile(self, p: float) -> Floats:
        """Return when net survival first falls to `p`, or infinity if it does not by the end."""
        with np.errstate(divide="ignore"):
            target = self._cumulative_from_diagnosis(np.zeros(1))[:, 0] - np.log(p)
        # Bracket the time between two edges, and then bisect.
        edges = self._edges()
        reached = self._cumulative_from_diagnosis(edges) >= target[:, None]
        first, rows = reached.argmax(axis=1), np.arange(len(edges))
        low, high = edges[rows, np.maximum(first - 1, 0)], edges[rows, first]
        for _ in range(45):
            middle = (low + high) / 2
            is_past = self._cumulative_from_diagnosis(middle[:, None])[:, 0] >= target
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        times = np.where(reached.any(axis=1) & (p > 0), high, np.inf)
        return times + self.curve.nan_past_end(self.after)

    @np.errstate(over="ignore", invalid="ignore")
    def expectation(self) -> tuple[Floats, Floats]:
        """Return the area under net survival up to the model's end, and the survival there."""
        edges = self._edges()
        at_start = self._cumulative_from_diagnosis(np.zeros(1))
        unit_nodes, unit_weights = gauss_rule(np.array([0.0, 1.0]), 6)
        area = np.zeros(len(edges))
        for low, high in zip(edges.T, edges.T[1:], strict=False):
            nodes = low[:, None] + np.outer(high - low, unit_nodes)
            survival = np.exp(at_start - self._cumulative_from_diagnosis(nodes))
            panel_area = survival @ unit_weights[0] * (high - low)
            area += panel_area
            if not (panel_area > 1e-15 * area).any() and (high > low).all():
                break
        at_end = np.exp(at_start - self._cumulative_from_diagnosis(edges[:, -1:]))[:, 0]
        # A finite mean needs t S(t) to vanish, which it does not under cure or a heavy tail.
        diverges = np.isinf(self.curve.end) & (at_end * edges[:, -1] > 1e-6 * area)
        return np.where(diverges, np.inf, area), at_end

    def _edges(self) -> Floats:
        """Return each patient's panel edges, from 0 to the model's end: (n, edges)."""
        last = self.curve.cohort.time.max()
        if np.isinf(self.curve.end):
            edges = np.append(0, last * np.geomspace(1e-7, LONGEST_LIFETIME, 130))
            return np.tile(edges, (len(self.after), 1))
        shares = np.union1d(np.geomspace(1e-6, 1, 30), np.linspace(0, 1, 20))
        breaks = np.maximum(self.curve.breaks - self.after[:, None], 0)
        return np.sort(np.hstack([np.outer(np.maximum(last - self.after, 0), shares), breaks]))

    def _cumulative_from_diagnosis(self, times: Floats) -> Floats:
        """Return H(after + t), (n, m)."""
        return self._hazards(times)[0]

    def _hazards(self, times: Floats) -> Floats:
        """Return H and h at after + t, (2, n, m). `times` is (m,), or (n, m) to vary by patient."""
        columns = (self.after[:, None] + times).T
        values = [self.curve.hazards_at_own_times(self.design, column) for column in columns]
        return np.reshape(values, (len(columns), 2, len(self.after))).transpose(1, 2, 0)
