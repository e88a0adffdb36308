"""Models of the excess hazard, their likelihood, and its maximisation.

`model.py` says what a model must provide. `log_hazard.py` and `royston_parmar.py` (both built on
`linear.py` and `splines.py`), `distributions.py` and `random_effects.py` are the models.
`likelihood.py` sums the log-likelihood of any of them, and `fit.py` maximises it with `newton.py`
and `smoothing.py`.
"""
