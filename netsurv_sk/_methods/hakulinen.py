"""Hakulinen: as Ederer I, but each patient counts only as long as they could have been followed."""

from dataclasses import dataclass

import numpy as np

from netsurv_sk._cohort import Cohort
from netsurv_sk._core.arrays import Floats
from netsurv_sk._kernels.search import snap
from netsurv_sk._methods.ederer1 import EdererI


@dataclass(frozen=True)
class Hakulinen(EdererI):
    closing: float = np.inf  # the study's last day

    def potential(self, cohort: Cohort) -> Floats:
        until = snap(cohort.population.time_until(self.closing), cohort.event_times)
        return np.where(
            cohort.event, np.clip(until, cohort.time, super().potential(cohort)), cohort.time
        )
