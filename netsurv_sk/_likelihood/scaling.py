"""Standardising a design matrix."""

from collections.abc import Sequence

import numpy as np

from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.errors import listing


class Scaling:
    """Centres and scales the columns of a design, and leaves out those that add nothing."""

    def __init__(self, design: Floats, weight: Floats, keep_collinear: bool) -> None:
        share = weight / weight.sum()
        self.mean = share @ design
        centred = design - self.mean
        covariance = centred.T @ (share[:, None] * centred)
        self.spread = np.sqrt(np.diag(covariance))
        self.kept: list[int] = []
        self.left_out: dict[int, list[int]] = {}  # with the columns that determine each
        for k in range(design.shape[1]):
            if self.spread[k] <= 1e-12 * abs(self.mean[k]):
                self.left_out[k] = []
                continue
            among = [*self.kept, k]
            correlation = covariance[np.ix_(among, among)] / np.outer(*[self.spread[among]] * 2)
            slopes = np.linalg.lstsq(correlation[:-1, :-1], correlation[:-1, -1])[0]
            if keep_collinear or 1 - slopes @ correlation[:-1, -1] > 1e-9:
                self.kept.append(k)
            else:
                self.left_out[k] = [
                    j for j, s in zip(self.kept, slopes, strict=True) if abs(s) > 1e-4
                ]

    def __call__(self, design: Floats) -> Floats:
        scaled = design[:, self.kept]
        scaled -= self.mean[self.kept]
        scaled /= self.spread[self.kept]
        return np.ascontiguousarray(scaled)

    def problems(self, names: Sequence[str]) -> list[str]:
        return [
            f"The column {names[k]!r} is "
            + (f"collinear with {listing(names[j] for j in others)}" if others else "constant")
            + ", so it is left out. Remove it (OneHotEncoder(drop='first') does), or add a penalty."
            for k, others in self.left_out.items()
        ]
