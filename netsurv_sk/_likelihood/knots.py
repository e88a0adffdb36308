# TEMPORARY
from netsurv_sk._likelihood.splines import death_quantiles  # noqa: F401
