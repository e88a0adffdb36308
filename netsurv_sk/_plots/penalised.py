# TEMPORARY
from netsurv_sk._plots.models import plot_ranked  # noqa: F401
