"""The linear predictor that all regressions share. For patient i at time t it is

    η_i(t) = x_i·β + offset_i + Σ_k z_ik B_k(t)·θ_k.

- x_i holds 1 and the standardised covariates.
- z_i holds the columns of x that have functions of time: 1 for the baseline, then the indicators
  of strata, then the covariates whose effects vary with time.
- B_k(t) is the vector of functions of time that goes with column k of z.

The parameters are β, which starts with the intercept, and then each θ_k. η is the log excess
hazard in `log_hazard.py`, and the log cumulative excess hazard in `royston_parmar.py`.

A design matrix has a row for each patient. `DesignLayout` says what its columns are, and
`DesignScaler` makes x from them.
"""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.errors import listing
from netsurv_sk._core.threads import chunks
from netsurv_sk._likelihood.model import ChainRule, Model, Penalty, crossprod, join_columns

# In a list of a design's columns, this stands for a column of ones, which the design lacks.
ONES_COLUMN = -1
# A column is collinear if the earlier ones leave less than this share of its variance.
COLLINEARITY_TOLERANCE = 1e-9


class SmoothColumns(NamedTuple):
    """The columns of a smooth, which is a penalised spline or a tensor product of such margins.

    With `time_knots`, each column is multiplied by a spline in time that has so many knots.
    """

    name: str
    columns: Sequence[int]
    roughness: Floats  # each margin's diagonal penalty: (the smooth's covariates, columns)
    time_knots: int = 0
    time_knots_required: bool = False  # whether the user chose their number

    @property
    def unpenalised(self) -> list[int]:
        """The columns that are linear in every covariate, and so have no roughness."""
        return np.array(self.columns)[~self.roughness.any(axis=0)].tolist()


class RandomEffectColumn(NamedTuple):
    """A random effect. Its `column` numbers the `levels` from 1, and is 0 for none of them."""

    name: str
    column: int
    levels: Collection[Hashable]


class DesignLayout(NamedTuple):
    """A design's columns, in order: strata, ordinary terms, smooths, random effects, the offset."""

    names: Sequence[str] = ()  # of all but the offset
    time_varying: Sequence[int] = ()  # the ordinary columns whose effects vary with time
    n_strata: int = 0  # the indicators of strata; the first stratum has none
    smooths: Sequence[SmoothColumns] = ()
    random_effects: Sequence[RandomEffectColumn] = ()

    @property
    def n_ordinary(self) -> int:
        """How many columns come before those of the smooths and random effects."""
        in_smooths = {k for smooth in self.smooths for k in smooth.columns} - {ONES_COLUMN}
        return len(self.names) - len(in_smooths) - len(self.random_effects)

    @property
    def time_smooths(self) -> list[SmoothColumns]:
        """The smooths that include follow-up time."""
        return [smooth for smooth in self.smooths if smooth.time_knots]

    @property
    def time_smooth_columns(self) -> list[int]:
        """Their distinct columns in the design, in order."""
        return sorted({k for smooth in self.time_smooths for k in smooth.columns} - {ONES_COLUMN})

    def scaler(self, design: Floats, weight: Floats, has_ridge: bool) -> "DesignScaler":
        """Return the scaler of a design with this layout, under a user's ridge penalty or none."""
        penalised = set(range(self.n_ordinary)) if has_ridge else set()
        for smooth in self.smooths:
            penalised |= set(smooth.columns) - set(smooth.unpenalised)
        codes = [effect.column for effect in self.random_effects]
        return DesignScaler(design, weight, penalised, codes)


class DesignScaler:
    """Standardises a design's columns, and leaves out those that are constant or collinear.

    The design's last column is the offset. `penalised` columns are kept even if collinear, since
    their penalty identifies them. `code_columns` number groups, and are always left out.

    Attributes
    ----------
    kept : list of int
        The columns that are kept.
    left_out : dict
        Each other column, with the columns that determine it: none, if it is constant.
    mean, sd : (len(kept),)
        The weighted means and standard deviations.
    se_inflation : (len(kept),)
        The square roots of the variance inflation factors.
    mean_offset : float
    """

    def __init__(
        self,
        design: Floats,
        weight: Floats,
        penalised: Collection[int] = (),
        code_columns: Sequence[int] = (),
    ) -> None:
        share = weight / weight.sum()
        means = share @ design
        self.mean_offset = means[-1]
        self._means = means = means[:-1]
        self._covariance = np.zeros((len(means), len(means)))
        for rows in chunks(len(design), 4096):
            centred = design[rows, :-1] - means
            self._covariance += crossprod(centred, share[rows], centred)

        sd = np.sqrt(np.diag(self._covariance))
        is_constant = sd <= 1e-12 * np.abs(means)
        is_constant[list(code_columns)] = True
        divisor = np.where(is_constant, 1, sd)
        correlation = self._covariance / np.outer(divisor, divisor)

        candidates = np.flatnonzero(~is_constant).tolist()
        self.left_out: dict[int, list[int]] = {k: [] for k in np.flatnonzero(is_constant).tolist()}
        self.left_out |= _collinear(correlation, [k for k in candidates if k not in penalised])
        self.kept = [k for k in candidates if k not in self.left_out]
        self.mean = means[self.kept]
        self.sd = sd[self.kept]
        # The variance inflation factors are the diagonal of the inverse correlation matrix.
        eigenvalues, eigenvectors = np.linalg.eigh(correlation[np.ix_(self.kept, self.kept)])
        self.se_inflation = np.sqrt(eigenvectors**2 @ (1 / np.maximum(eigenvalues, 1e-16)))

    def __call__(self, design: Floats) -> Floats:
        """Return 1 and the kept columns, standardised: (n, 1 + len(kept)), in column order."""
        columns = np.empty((1 + len(self.kept), len(design)))
        columns[0] = 1
        for column, k, mean in zip(columns[1:], self.kept, self.mean, strict=True):
            np.subtract(design[:, k], mean, out=column)
        columns[1:] /= self.sd[:, None]
        return columns.T

    def redundant(self, columns: list[int]) -> list[int]:
        """Return the positions in `columns` of those that are combinations of earlier ones.

        The columns are not centred for this, and may include `ONES_COLUMN`.
        """
        means = np.append(self._means, 1)  # so that the index -1 is the column of ones
        moments = (np.pad(self._covariance, (0, 1)) + np.outer(means, means))[columns][:, columns]
        norms = np.sqrt(np.maximum(moments.diagonal(), 1e-300))
        return list(_collinear(moments / np.outer(norms, norms), list(range(len(columns)))))

    def problems(self, names: Sequence[str]) -> list[str]:
        """Return a warning for each left-out column among the first len(`names`)."""
        warnings = []
        for k, causes in sorted(self.left_out.items()):
            if k < len(names):
                why = (
                    f"collinear with {listing(names[j] for j in causes)}" if causes else "constant"
                )
                warnings.append(
                    f"The column {names[k]!r} is {why}, so it is left out. Remove it "
                    "(OneHotEncoder(drop='first') does), center() a column before raising it to a "
                    "power, or add a ridge penalty."
                )
        return warnings


def _collinear(correlation: Floats, columns: list[int]) -> dict[int, list[int]]:
    """Return each of `columns` that earlier ones determine, with those that determine it."""
    eigenvalues = np.linalg.eigvalsh(correlation[np.ix_(columns, columns)])
    if eigenvalues.min(initial=1) > COLLINEARITY_TOLERANCE:
        return {}
    independent: list[int] = []
    collinear = {}
    for k in columns:
        # Regress the column on the independent ones so far.
        with_earlier = correlation[independent, k]
        beta = np.linalg.lstsq(correlation[np.ix_(independent, independent)], with_earlier)[0]
        if 1 - beta @ with_earlier > COLLINEARITY_TOLERANCE:
            independent.append(k)
        else:
            collinear[k] = [j for j, b in zip(independent, beta, strict=True) if abs(b) > 1e-4]
    return collinear


class LinearPredictorModel(Model):
    """A model whose hazard depends on the predictor η. This class keeps track of its parameters.

    `labels` name the functions of time of the baseline and the strata. Time-varying effects have
    the same functions, unless `effect_labels` name their own. Without `has_baseline`, z's first
    column gets no functions here, because a smooth of time will supply them.

    Attributes
    ----------
    n_constant : int
        The length of β.
    n_strata : int
        How many indicators of strata follow the 1 in x.
    z_columns : list of int
        The columns of x that make z.
    z_shift : (len(z_columns),)
        What is added to each of them to make z.
    x_column_of : (p,)
        The column of x that each parameter belongs to, which is 0 for the baseline's.
    theta_references, theta_factors : list of int
        For each θ, its reference in the `ChainRule`, and the column of z that is its factor.
    smooth_params : dict
        The positions of each smooth's parameters, by its name.
    """

    def __init__(
        self,
        layout: DesignLayout,
        scaler: DesignScaler,
        labels: list[str],
        effect_labels: list[str] | None = None,
        has_baseline: bool = True,
    ) -> None:
        kept = scaler.kept
        self.scaler = scaler
        self.has_baseline = has_baseline
        self.n_constant = 1 + len(kept)
        self.n_strata = sum(k < layout.n_strata for k in kept)
        varying = [column for column, k in enumerate(kept, 1) if k in layout.time_varying]
        self.z_columns = [*range(1 + self.n_strata), *varying]

        # Centring a column of z adds a multiple of its functions of time to η. The baseline can
        # absorb that only if it has the same functions. Otherwise `z_shift` undoes the centring.
        self.z_shift = np.zeros(len(self.z_columns))
        if effect_labels is not None:
            self.z_shift[1 + self.n_strata :] = np.append(0, scaler.mean / scaler.sd)[varying]

        x_names = ["baseline", *(layout.names[k] for k in kept)]
        self._add_parameters(x_names, labels, effect_labels)
        # A user's penalty shrinks the ordinary covariates' effects, but not the strata's.
        last_ordinary = sum(k < layout.n_ordinary for k in kept)
        is_ordinary = (self.x_column_of > self.n_strata) & (self.x_column_of <= last_ordinary)
        self.penalized = np.flatnonzero(is_ordinary)
        self.se_inflation = np.append(1, scaler.se_inflation)[self.x_column_of]

        self.smooth_params: dict[str, Ints] = {}
        self._smooth_roughness: dict[str, Floats] = {}
        for smooth in layout.smooths:
            self._add_constant_part(smooth)

    def _add_parameters(
        self, x_names: list[str], labels: list[str], effect_labels: list[str] | None
    ) -> None:
        """Name β and each θ, and record their columns and their part in the chain rule."""
        self.names = list(x_names)
        x_column_of = list(range(self.n_constant))
        self.theta_references: list[int] = []
        self.theta_factors: list[int] = []
        for k, column in enumerate(self.z_columns):
            if k == 0 and not self.has_baseline:
                continue
            own_labels = effect_labels if k > self.n_strata else None
            for function, label in enumerate(own_labels or labels):
                if own_labels:
                    self.theta_references.append(len(self.names))
                    self.theta_factors.append(0)
                else:  # it acts as z_k times the baseline's parameter for the same function
                    self.theta_references.append(self.n_constant + function)
                    self.theta_factors.append(k)
                self.names.append(f"{x_names[column]}:{label}")
                x_column_of.append(column)
        self.x_column_of = np.array(x_column_of)

    def _add_constant_part(self, smooth: SmoothColumns) -> None:
        """Penalise the parameters of a smooth that are in β."""
        kept = self.scaler.kept
        used = [j for j, k in enumerate(smooth.columns) if k in kept]
        places = np.array([1 + kept.index(smooth.columns[j]) for j in used], dtype=np.intp)
        # A fitted coefficient is sd times that of the column as given.
        roughness = smooth.roughness[:, used] / self.scaler.sd[places - 1] ** 2
        if smooth.time_knots:  # time is then the first margin, and these are constant in it
            roughness = np.pad(roughness, ((1, 0), (0, 0)))
        self._extend_smooth(smooth.name, places, roughness)

    def _extend_smooth(self, name: str, places: Ints, roughness: Floats) -> None:
        """Add parameters to a smooth, with their `roughness`: (its margins, len(places))."""
        if name in self.smooth_params:
            places = np.append(self.smooth_params[name], places)
            roughness = np.hstack([self._smooth_roughness[name], roughness])
        self.smooth_params[name] = places
        self._smooth_roughness[name] = roughness
        self.penalties = [
            Penalty(term, self.smooth_params[term], margin)
            for term, margins in self._smooth_roughness.items()
            for margin in margins
        ]

    @property
    def is_proportional(self) -> bool:
        """Whether there are neither strata nor time-varying effects."""
        return len(self.z_columns) == 1

    def columns(self, design: Floats) -> tuple[Floats, Floats, Floats]:
        """Return x and z, both in column order, and the offset."""
        x = self.scaler(design)
        return x, (x.T[self.z_columns] + self.z_shift[:, None]).T, design[:, -1]

    def chain_rule(self, design: Floats) -> ChainRule:
        x, z, _ = self.columns(design)
        references = np.array([0] * self.n_constant + self.theta_references)
        factors = join_columns(x, z[:, self.theta_factors])
        return ChainRule(references, np.arange(len(references)), factors)

    def penalized_columns(self, design: Floats) -> Floats:
        return self.scaler(design)[:, self.x_column_of[self.penalized]]

    def unscaling(self) -> Floats:
        """Return the matrix from the fitted parameters to those of the columns as given."""
        mean, sd = np.append(0, self.scaler.mean), np.append(1, self.scaler.sd)
        matrix = np.diag(1 / sd[self.x_column_of])
        # The intercept absorbed the centring of x, and the baseline's θ absorbed that of z.
        matrix[0, 1 : self.n_constant] = -(mean / sd)[1:]
        is_theta = np.arange(len(self.names)) >= self.n_constant
        for column, shift in zip(self.z_columns[1:], self.z_shift[1:], strict=True):
            if shift == 0 and mean[column] and self.has_baseline:  # the column is centred in z
                baseline = is_theta & (self.x_column_of == 0)
                matrix[baseline, is_theta & (self.x_column_of == column)] = (
                    -mean[column] / sd[column]
                )
        return matrix

    def _survival_and_decline(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        """Return Σ weight_i S_i, (m,), and minus its derivative in each log H_i, (m, n).

        S_i = exp(-H_i) is net survival, so the latter is weight_i S_i H_i.
        """
        cumulative = self.cumulative_hazard(params, design, years)
        survival = weight[:, None] * np.exp(-cumulative)
        return survival.sum(axis=0), (survival * cumulative).T

    def _params_with_baseline(self, baseline: Floats) -> Floats:
        """Return parameters with no effects, and this intercept and θ_0 at the mean offset."""
        params = np.zeros(len(self.names))
        params[self.x_column_of == 0] = baseline
        params[0] -= self.scaler.mean_offset
        return params
