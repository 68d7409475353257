"""Wald tests of all of a covariate's slopes at once, in μ and in the shape."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._utils.typing import Array

# The sandwich takes the Hessian as known. With fewer rows than this for each of the
# model's parameters, its noise raised the size of the test towards 0.09 in simulations.
_ROWS_PER_PARAMETER = 8
# Likewise for the sandwich's degrees of freedom, for each slope that is tested.
_DF_PER_SLOPE = 2


class WaldTest(NamedTuple):
    covariate: str
    part: str  # "mu" or "shape"
    df: int  # the number of slopes
    statistic: float = math.nan
    residual_df: float = math.nan
    pvalue: float = math.nan
    note: str = ""  # why there is no test, if there is none


class Slopes(NamedTuple):
    """One covariate's q slopes in one part of the model."""

    estimate: Array  # (q,)
    errors: Array  # (G, q) what each row or group adds to the estimate's error
    model_covariance: Array | None  # (q, q); None asks for the sandwich
    df: float  # Satterthwaite's


def wald_test(
    test: WaldTest, slopes: Slopes, rows_per_parameter: float, d: int, unit: str
) -> WaldTest:
    """Fill in W = bᵀC⁻¹b, and refer it to Hotelling's T².

    C is the sandwich with Bell and McCaffrey's correction, divided by the share of the
    rows' n(d - 1) coordinates that the parameters leave free. It is taken to be a
    Wishart matrix on Satterthwaite's ν degrees of freedom. Then (ν - q + 1) W/(νq) has
    the F distribution on q and ν - q + 1 degrees of freedom.

    That ν assumes Gaussian scores. Heavy-tailed ones let a few rows carry C, so ν is at
    most q(q + 2)/Σh², for their leverages h in C. This is n for n Gaussian rows.
    """
    q, nu = test.df, slopes.df
    if rows_per_parameter < _ROWS_PER_PARAMETER:
        return test._replace(note="too few rows")
    if nu < _DF_PER_SLOPE * q:
        return test._replace(note=f"too few {unit}s")
    covariance = slopes.model_covariance
    if covariance is None:
        errors = slopes.errors
        covariance = errors.T @ errors / (1 - 1 / (rows_per_parameter * (d - 1)))
        leverages = np.einsum(
            "gj,gj->g", errors @ np.linalg.inv(errors.T @ errors), errors
        )
        nu = min(nu, q * (q + 2) / (leverages @ leverages))
    statistic = float(slopes.estimate @ np.linalg.solve(covariance, slopes.estimate))
    residual_df = nu - q + 1
    pvalue = float(fdtrc(q, residual_df, statistic * residual_df / (nu * q)))
    return test._replace(statistic=statistic, residual_df=residual_df, pvalue=pvalue)
