"""Sums over risk sets under a copula, where the weights depend on the estimate itself.

The copula C joins net survival u = exp(-Λ_E) and population survival v_i. With its partial
derivatives C₁ and C₂, the generalised Pohar Perme estimator (Laverny, "Non-parametric estimation of
net survival under dependence assumptions", 2025) has the weights

    a_i = C₁(u, v_i),        b_i = C₂(u, v_i) v_i / u,        c_i = C(u, v_i) / u,

and solves

    dΛ_E = Σ (dN_i / a_i - Y_i b_i dΛ_Pi / (a_i c_i)) / D,        D = Σ Y_i / c_i.

These modules write x = Λ_Pi = -log v_i and y = Λ_E = -log u. They work in this order:

- `moments` reduces the cohort to moments of x in bins, with the compiled loops of `binning`;
- `surface` approximates the weights by polynomials on cells of (y, x);
- `solver` multiplies the two, and solves for y step by step;
- `equation` drives those three, and refines the bins and cells where they are too coarse;
- `adjoint` adds the derivatives with respect to the patients' weights;
- `dependent` offers the results to the methods.
"""
