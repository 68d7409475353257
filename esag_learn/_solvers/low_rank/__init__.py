"""A censored factor model for compositions: the parts are independent given k factors.

With a = shares^λ, a row z of the design and an unknown radius s,

    s·a_j = (b_j·z + (l_j·φ + e_j)/√w)/τ_j

where the factors φ and the noise e are standard normal, and w ~ gamma(ν/2, rate ν/2).
Put α = s√w and β = √w, and let A be a, or the limit^λ of a censored cell. A cell's
likelihood then depends on one residual,

    r_ij = α_i τ_j A_ij - β_i b_j·z_i - l_j·φ_i

through h(r): -r²/2 + log τ_j if it is observed, log Φ(r) below a limit, log Φ(-r) above
one, and 0 if it is missing. Write g = h′ and c = -h″. The sum is concave in a row's (α,
β, φ), and in a part's (τ, b, l). The fit is EM with a Laplace approximation in the
E-step. No cell is imputed, and nothing is random.

Here tables are (n, d), as users hold them.
"""
