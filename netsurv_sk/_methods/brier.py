# TEMPORARY
from netsurv_sk._methods.prediction_metrics import brier_scores, default_times  # noqa: F401
