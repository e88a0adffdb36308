"""What the regressions share: a predictor x_i·β + offset_i + Σ_k z_ik B_k(t)·θ_k.

x_i is 1 and the standardised covariates. z_i is 1, for the baseline, then the strata and the
covariates whose effect varies with time. The parameters are the intercept, β, and each θ_k.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._likelihood.model import Model
from netsurv_sk._likelihood.scaling import Scaling


class Layout(NamedTuple):
    """A design's columns, but for its last, which is the offset."""

    names: Sequence[str] = ()
    varying: Sequence[int] = ()  # those whose effect varies with time
    strata: int = 0  # so many come first, and each gives its patients their own baseline


class Linear(Model):
    """`labels` name the baseline's functions of time, and `others` any that the effects have."""

    def __init__(
        self, layout: Layout, scaling: Scaling, labels: list[str], others: list[str] | None = None
    ) -> None:
        self.scaling, kept = scaling, scaling.kept
        self.fixed, self.strata = 1 + len(kept), sum(k < layout.strata for k in kept)
        varying = [1 + place for place, k in enumerate(kept) if k in layout.varying]
        self.movers = [*range(1 + self.strata), *varying]  # z, as columns of x
        # The baseline absorbs the centring of z only if it has the same functions of time.
        self.origin = np.append(0, scaling.mean / scaling.spread)[self.movers]
        self.origin[: 1 + self.strata if others is not None else None] = 0
        own = [labels] * (1 + self.strata) + [labels if others is None else others] * len(varying)
        columns = ["baseline", *(layout.names[k] for k in kept)]
        moving = [(k, label) for k, some in zip(self.movers, own, strict=True) for label in some]
        self.names = [*columns, *(f"{columns[k]}:{label}" for k, label in moving)]
        self.owners = np.array([*range(self.fixed), *(k for k, _ in moving)])  # columns of x
        self.penalized = np.flatnonzero(self.owners > self.strata)
        self.inflation = np.append(1, scaling.inflation)[self.owners]

    def columns(self, design: Floats) -> tuple[Floats, Floats, Floats]:
        """x, z and the offset."""
        x = self.scaling(design)
        return x, (x.T[self.movers] + self.origin[:, None]).T, design[:, -1]

    def penalized_columns(self, design: Floats) -> Floats:
        return self.scaling(design)[:, self.owners[self.penalized]]

    def unscaling(self) -> Floats:
        """The matrix from the fitted parameters to those of the columns as they were given."""
        mean, spread = np.append(0, self.scaling.mean), np.append(1, self.scaling.spread)
        matrix = np.diag(1 / spread[self.owners])
        matrix[0, 1 : self.fixed] = -(mean / spread)[1:]
        moving = np.arange(len(self.names)) >= self.fixed
        for k, origin in zip(self.movers[1:], self.origin[1:], strict=True):
            if origin == 0 and mean[k]:
                matrix[moving & (self.owners == 0), moving & (self.owners == k)] = (
                    -mean[k] / spread[k]
                )
        return matrix

    def _falls(
        self, params: Floats, design: Floats, weight: Floats, years: Floats
    ) -> tuple[Floats, Floats]:
        """Σ weight · S at each time, and how it falls with each patient's log H, by time."""
        cumulative = self.cumulative(params, design, years)
        survival = weight[:, None] * np.exp(-cumulative)
        return survival.sum(axis=0), (survival * cumulative).T

    def _with_baseline(self, baseline: Floats) -> Floats:
        params = np.zeros(len(self.names))
        params[self.owners == 0] = baseline
        params[0] -= self.scaling.offset
        return params


def outer(z: Floats, values: Floats) -> Floats:
    """Each row's z ⊗ values."""
    return (z.T[:, None] * values.T).reshape(z.shape[1] * values.shape[1], len(z)).T


def beside(*blocks: Floats) -> Floats:
    """`np.hstack`, with each column together in memory, as sums over patients want it."""
    columns = np.empty((sum(block.shape[1] for block in blocks), len(blocks[0])))
    return np.concatenate([block.T for block in blocks], out=columns).T
