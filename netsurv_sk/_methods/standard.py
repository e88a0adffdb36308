"""A standard population, and the cells into which it divides a cohort."""

from typing import NamedTuple

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats, Ints
from netsurv_sk._core.units import ROUNDING


class StandardCells(NamedTuple):
    """The cells of a standard for one cohort, after any small age bands have been joined."""

    of_row: Ints  # (n_rows,): each row's cell
    names: list[str]
    shares: Floats  # (n_cells,)
    joined: list[str]  # a sentence for each cell that is made of several bands


class Standard(NamedTuple):
    """Shares by layer and age band. A layer is one combination of the columns other than age."""

    starts: Floats  # (n_bands,): each band's first age, in years
    shares: Floats  # (n_layers, n_bands); 0 where the standard has no such cell
    columns: tuple[str, ...] = ()  # the names of the other columns
    layers: tuple[str, ...] = ("",)  # each layer, in words
    layer_of_row: Ints | None = None  # for the rows as the user gave them; None with one layer

    def ages(self, first: int, last: int | None = None) -> str:
        """Return the ages of one band in words, or of the bands from `first` through `last`."""
        start = self.starts[first]
        later_starts = self.starts[(first if last is None else last) + 1 :]
        if not len(later_starts):
            return f"{start:g}+"
        if (self.starts % 1).any():
            return f"{start:g} to under {later_starts[0]:g}"
        return f"{start:g}-{later_starts[0] - 1:g}"

    def name(self, layer: int, first: int, last: int | None = None) -> str:
        """Return those `ages`, followed by the `layer` if it has a name."""
        ages = self.ages(first, last)
        return f"{ages} ({self.layers[layer]})" if self.layers[layer] else ages

    def position(self, cohort: Cohort) -> Ints:
        """Return each row's position in the flattened `shares`. The first band has no lower end."""
        age = cohort.population.age
        band = (age >= self.starts[1:, None] * (1 - ROUNDING)).sum(axis=0, dtype=np.int32)
        if self.layer_of_row is None:
            return band
        return band + len(self.starts) * self.layer_of_row[cohort.rows]

    def cells(self, cohort: Cohort, patients: Floats, min_size: float) -> StandardCells:
        """Return the cells, with each layer's bands joined until each has `min_size` patients.

        `patients` is how many each row counts for.
        """
        position = self.position(cohort)
        sizes = np.bincount(position, patients, self.shares.size).reshape(self.shares.shape)
        cell = np.zeros(self.shares.shape, dtype=np.int32)
        names: list[str] = []
        joined = []
        for layer, shares in enumerate(self.shares):
            in_standard = np.flatnonzero(shares).tolist()
            for bands in _join_small_bands(in_standard, sizes[layer], min_size):
                cell[layer, bands] = len(names)
                names.append(self.name(layer, bands[0], bands[-1]))
                if len(bands) > 1:
                    *others, last = map(self.ages, bands)
                    listed = f"{', '.join(others)} and {last}"
                    joined.append(f"The age bands {listed} are joined as {names[-1]}.")
        cell_shares = np.bincount(cell.ravel(), self.shares.ravel()).astype(float)
        return StandardCells(cell.take(position), names, cell_shares, joined)


def _join_small_bands(bands: list[int], sizes: Floats, min_size: float) -> list[list[int]]:
    """Return the `bands` in runs that each have at least `min_size`, or else all in one.

    The smallest run joins its smaller neighbour, again and again. Ties go to the younger.
    """
    runs = [[band] for band in bands]
    while len(runs) > 1:
        totals = [sizes[run].sum() for run in runs]
        if min(totals) >= min_size:
            break
        smallest = int(np.argmin(totals))
        younger = totals[smallest - 1] if smallest > 0 else np.inf
        older = totals[smallest + 1] if smallest + 1 < len(runs) else np.inf
        first = smallest - 1 if younger <= older else smallest
        runs[first : first + 2] = [runs[first] + runs[first + 1]]
    return runs
