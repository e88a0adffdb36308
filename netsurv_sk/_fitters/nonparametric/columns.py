"""TEMPORARY"""

from netsurv_sk._fitters.frames import CRUDE, crude_columns  # noqa: F401  # TEMPORARY
