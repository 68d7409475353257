"""One distribution for a sample of angles."""

from typing import Any

import numpy as np

from .._input.arguments import as_generator, check_count
from .._input.pairing import check_row_order
from .._input.tables import weights_of
from .._solvers.angles.summary import Summary
from .._sphere_models.base import fitted_of
from .._sphere_models.scores import DensityScore
from .._support.messages import warns_caller
from .._support.reports import Report, pvalue_text
from .._support.saving import public
from .._support.typing import Array, Seed, Table
from .angles_fitting import fit_angles
from .base import TableModel
from .fitted import FittedAngles

_NO_COVARIATES = np.empty((1, 0))


@public("esag_learn")
class AngleEstimator(DensityScore, TableModel):
    """One sample of bearings, times, axes, or declinations and inclinations.

    Once fitted, it prints what a paper reports: n, the mean with its 95% arc or cone,
    R, κ and the test of uniformity.

    Parameters
    ----------
    convention : str
        As in `esag_learn.preprocessing.AnglesToSphere`, such as "compass", "clock" or
        "dec_inc".
    degrees : bool, default=True
        False means radians.
    period : float, default=None
        Of one angle, in its own unit: 180 for strikes, or 365.25 for days of the year.
        Answers come in that unit. None is a whole turn, or 24 on a clock.
    df : float or "auto", default="auto"
        The tails' degrees of freedom; infinity is Gaussian.
    random_state : int, RandomState or Generator, default=0

    Attributes
    ----------
    mean_ : float or ndarray of shape (d - 1,)
        The angles of the rows' resultant. It is a float if X had one axis.
    centre_ : float or ndarray of shape (d - 1,)
        Those of the model's mean, on which wild rows pull less.
    resultant_length_ : float
        The mean one, from 0 to 1.
    kappa_ : float
        Von Mises's by maximum likelihood on a circle, and Fisher's k on a sphere.
    alpha95_ : float
        Half the width of the mean's 95% arc, or the radius of its cone, in the unit of
        X. On a sphere it is Fisher's α95. Otherwise it needs no model, and is NaN if
        the rows may be uniform.
    df_ : float
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (d - 1,)
        Only when X has column names.

    Examples
    --------
    >>> from esag_learn import AngleEstimator
    >>> times = ["22:40", "23:15", "23:50", "00:20", "00:35", "01:30", "21:55", "02:10"]
    >>> round(AngleEstimator(convention="clock").fit(times).mean_, 1)
    0.0
    """

    _fitted: FittedAngles
    _sample: Summary
    _SEARCHED = ("df",)

    def __init__(
        self,
        *,
        convention: str,
        degrees: bool = True,
        period: float | None = None,
        df: float | str = "auto",
        random_state: Seed = 0,
    ) -> None:
        self.convention = convention
        self.degrees = degrees
        self.period = period
        self.df = df
        self.random_state = random_state

    @warns_caller
    def fit(
        self, X: Table, y: Table = None, sample_weight: Table = None
    ) -> "AngleEstimator":
        """Fit the distribution.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, d - 1)
            The angles.
        y : ignored
        sample_weight : array-like of shape (n,), default=None
            A weight of 2 counts a row twice, as for the bins of a histogram.

        Returns
        -------
        self
        """
        check_row_order(X=X, sample_weight=sample_weight)
        fitted = fit_angles(self._options(), None, X, "X", sample_weight)
        Y = fitted.read(X, "X")
        self._sample = Summary.of(Y, weights_of(sample_weight, Y.shape[1]))
        self._keep(X, fitted)
        return self

    def _angles(self, direction: Array) -> Any:
        angles = self._fitted.as_given(self._fitted.response.of(direction))
        return angles if np.ndim(angles) else float(angles)

    @property
    def _summed_up(self) -> Summary:
        fitted_of(self)
        return self._sample

    @property
    def mean_(self) -> Any:
        return self._angles(self._summed_up.mean)

    @property
    def centre_(self) -> Any:
        return self._angles(fitted_of(self).sphere.directions(_NO_COVARIATES)[:, 0])

    @property
    def resultant_length_(self) -> float:
        return self._summed_up.resultant_length

    @property
    def kappa_(self) -> float:
        return float(self._summed_up.kappa)

    @property
    def alpha95_(self) -> float:
        return float(fitted_of(self).response.in_unit(self._sample.half_width))

    def score_samples(self, X: Table) -> Array:
        """Return each row's log-density on the circle or the sphere.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, d - 1)

        Returns
        -------
        ndarray of shape (n,)
        """
        Y = fitted_of(self).read(X, "X")
        return self._fitted.log_densities(np.empty((Y.shape[1], 0)), Y)

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Array:
        """Draw angles.

        Parameters
        ----------
        n_samples : int, default=1
        random_state : int, RandomState or Generator, default=None

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, d - 1), as X was
        """
        sphere, count = fitted_of(self).sphere, check_count("n_samples", n_samples)
        frame = sphere.frames(_NO_COVARIATES)[0]
        return self._angles(
            frame.sample(as_generator(random_state), count, sphere.law).T
        )

    def _summary(self) -> Report:
        units, found, width = self._fitted.response, self._sample, self.alpha95_
        mean, d = units.of(found.mean), len(found.mean)
        rows = [["n", f"{found.n:g}"]]
        rows += [
            [f"mean {x}", units.text(a)]
            for x, a in zip(units.outputs, mean, strict=True)
        ]
        bounds = "none"
        if not np.isnan(width):
            bounds = units.arc_text(mean[0], width) if d == 2 else units.text(width)
        rows += [
            [{2: "95% arc", 3: "α95"}.get(d, "95% cone"), bounds],
            ["R" if d != 3 else "R/n", f"{found.resultant_length:.3f}"],
            ["κ" if d != 3 else "k", f"{found.kappa:.4g}"],
            ["Rayleigh's p", pvalue_text(found.rayleigh_pvalue)],
            ["p of uniformity", pvalue_text(found.uniformity_pvalue)],
        ]
        notes = []
        if found.may_be_uniform and found.uniformity_pvalue <= 0.05:
            remedy = "halve the period" if d == 2 else "use FlipToHemisphere"
            notes = [
                f"The rows lie about an axis, and may have no mean. For it, {remedy}."
            ]
        elif found.may_be_uniform:
            notes = ["The rows may be uniform, and then they have no mean."]
        return Report("One sample of angles", rows, notes)
