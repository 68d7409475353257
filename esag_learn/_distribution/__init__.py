"""The distribution: the radial laws, the eigenframe, the γ map and regions.

Symbols, here and in the solvers: μ = ρu with |u| = 1. V has the eigenvectors
v_1..v_k and u, where k = d - 1, and the eigenvalues λ_1 ≤ … ≤ λ_k and 1. For a unit y,

    c = u·y    w_j = (v_j·y)/√λ_j    Q = Σ w_j²    q = c² + Q    t = c/√q    a = ρt

Inside the package, directions are the *columns* of (..., d, n) arrays, so that
arithmetic runs along contiguous memory.
"""
