"""Sums over risk sets, in compiled code: arrays go in and arrays come out.

The notation is the same in every module. Patient i has the at-risk indicator Y_i(t), the count of
deaths N_i(t), the cumulative population hazard Λ_Pi(t) since diagnosis, and the population
survival v_i(t) = exp(-Λ_Pi(t)). Λ_E is the cumulative excess hazard, and u = exp(-Λ_E).

A step is the interval up to one of a grid's times (see `grid`). The adjoint of a sum is its
transpose: it turns derivatives with respect to the sum into those with respect to the patients'
weights (see `autodiff`). `@kernel` marks a function that numba compiles, and `@leaf` and `@inline`
mark its helpers.

Three habits of the compiled functions are for speed alone. An index is cast to `np.uint64`, so
that numba leaves out its test for a negative index. A conditional expression stands for `min` or
`max`, which would add to the time of compilation. Python allocates most arrays and passes them in,
for the same reason. `ZERO` likewise stands for 0, for which numba would compile a helper again.
"""
