"""The distribution: its parameters, density, residuals and tail probabilities.

These symbols are used here and in the solvers. μ = ρu with ‖u‖ = 1, and ρ is the
*concentration*. V has the eigenvectors v_1..v_k and u, where k = d - 1, and the
eigenvalues λ_1 ≤ … ≤ λ_k and 1. For a unit vector y,

    c = u·y    w_j = (v_j·y)/√λ_j    Q = Σ w_j²    q = c² + Q    t = c/√q    a = ρt

(w, c) are y's *whitened* coordinates, and atan2(√Q, c) is its *whitened angle*. An
*eigenframe*, or frame, holds ρ with V's eigenvalues and eigenvectors.

Inside the package, directions are the *columns* of (..., d, n) arrays, so that
arithmetic runs along contiguous memory.
"""
