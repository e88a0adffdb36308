"""The abilities that every fitter of one survival curve has."""

from netsurv_sk._fitters.abilities.plots import Plots
from netsurv_sk._fitters.abilities.predictions import PredictionsMixin
from netsurv_sk._fitters.abilities.timeline import LifelinesFrames, Reliability
from netsurv_sk._fitters.base import Fitter


class SurvivalFitter(Fitter, PredictionsMixin, Plots, Reliability, LifelinesFrames):
    """A fitted `Curve` as labelled series and frames. Past its end, values are NaN."""
