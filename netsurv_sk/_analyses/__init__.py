"""Functions over groups and values of τ: tests, sweeps and tabulations."""
