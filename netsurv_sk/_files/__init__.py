"""Reading cohorts and life tables as people save them."""
