"""Sharing out small cohorts among stacks, whose curves are made together."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._core.threads import CHUNK, aside, thread_map
from netsurv_sk._curves.curve import Curve
from netsurv_sk._curves.nonparametric.stack import Stack

ROOM = 2**16  # rows in a stack
STEPS = 500  # what a curve's own steps may add


def in_stacks(
    method: Any, cohorts: Mapping[int, Cohort], times: Floats, horizon: float
) -> dict[int, Curve]:
    """The curves up to `horizon` of those `cohorts` that fit into a stack, read at `times`."""

    def solve(keys: list[int]) -> list[Curve]:
        with aside():
            rows = Cohort.stack([cohorts[k] for k in keys])
            rows = rows.censored_at(horizon) if horizon < rows.time.max() else rows
            stack = Stack(method, method.grid(rows, times))
        return stack.curves(times)

    stacks = list(_shared_out(cohorts, times.max()))
    solved = zip(stacks, thread_map(solve, stacks), strict=True)
    return {k: curve for keys, curves in solved for k, curve in zip(keys, curves, strict=True)}


def _shared_out(cohorts: Mapping[int, Cohort], horizon: float) -> Iterator[list[int]]:
    """Cohorts of like size go together, since each is padded to the largest."""
    kinds = defaultdict(list)
    for k, cohort in sorted(cohorts.items(), key=lambda item: -len(item[1])):
        if len(cohort) <= CHUNK and cohort.entered_by(horizon).any():
            kinds[cohort.entry is None, cohort.opens].append(k)
    for keys in kinds.values():
        while keys:
            count = ROOM // (len(cohorts[keys[0]]) + STEPS)
            yield keys[:count]
            del keys[:count]
