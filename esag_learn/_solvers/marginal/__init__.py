"""Fits without covariates, by Fisher scoring in the current eigenframe.

The paper's Section 3 runs BFGS on (μ, γ), which is slow and stops short of the maximum
from about d = 10. These solvers move the eigenframe itself, and γ is derived from it
afterwards.
"""
