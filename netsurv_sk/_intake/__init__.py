"""From users' arguments to a cohort, a design matrix or a standard."""
