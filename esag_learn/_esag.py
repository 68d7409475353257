"""`ESAG`, the distribution with given parameters, and its elliptical `Region`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ._distribution import frames, parameterization
from ._distribution.frames import EigenFrame, Frame
from ._distribution.laws import RadialLaw, radial_law
from ._distribution.parameterization import SphericalParameters, gamma_size
from ._input import arguments, containers
from ._input.cells import as_directions, read_cells, shape_of
from ._persistence import Saved, public
from ._tables.angles import Angles
from ._tables.responses import Response
from ._utils.arrays import Array, Seed, Table
from ._utils.messages import doubt_input, listing, warns_caller
from ._utils.reports import Report

# The regions that are printed.
_MOST_SHOWN = 10
_MOST_PRINTED = 200  # coordinates; the semi-axes of more may take a d × d matrix


@public("esag_learn")
class Region(Saved):
    """The directions within an elliptical cone about a centre.

    Regions come from `ESAG.region` and `esag_learn.inference`; they are not built
    directly. One that stands for m distributions has a leading axis of length m on
    every array.

    Attributes
    ----------
    level : float
        The coverage that was asked for.

    Examples
    --------
    >>> from esag_learn import ESAG
    >>> region = ESAG([0, 0, 10], [3, 0]).region(0.95)
    >>> region.contains([[0, 0.1, 1], [0, 1, 1]]).tolist()
    [True, False]
    >>> region.semi_axes.round(2).tolist()
    [0.18, 0.34]
    """

    def __init__(
        self, frame: Frame, angle: Array, level: float, origin: Response | None = None
    ) -> None:
        self._response = origin or Response([])
        self._frame = frame
        self._angle = np.asarray(angle)
        self.level = level

    @property
    def center(self) -> Array:
        """The unit vector at the centre, of shape (d,)."""
        return self._frame.direction.copy()

    @property
    def axes(self) -> Array:
        """The directions of the semi-axes, as the columns of a (d, d - 1) array."""
        return self._frame.in_full().eigenvectors.copy()

    @property
    def semi_axes(self) -> Array:
        """The (d - 1,) angles from the centre to the edge, in radians, ascending.

        Beyond a hemisphere they exceed π/2, and descend.
        """
        angle = self._angle[..., None]
        spread = self._frame.tangent_spreads()
        return np.arctan2(spread * np.sin(angle), np.cos(angle))

    @property
    def area(self) -> Array | float:
        """The share of the sphere that it covers."""
        # Craig's form of the chance that a uniform direction lies in the double cone:
        # 2/π ∫ Π (1 + (cot a_j / sin ψ)²)^(-1/2) dψ over (0, π/2), for the semi-axes a.
        # The trapezoid rule in log tan ψ keeps the digits of tiny areas.
        cotangents, total = 1 / (np.tan(self.semi_axes) ** 2 + 1e-250), 0.0
        for x in np.arange(-25, 25, 0.25):
            logs = np.log1p(cotangents * (1 + np.exp(-2 * x))).sum(axis=-1)
            total += np.exp(-0.5 * logs) / (8 * np.pi * np.cosh(x))
        return np.where(self._angle > np.pi / 2, 1 - total, total)[()]

    def contains(self, Y: Table) -> Array:
        """Tell which rows lie in the region.

        Parameters
        ----------
        Y : array-like of shape (n, d) or (d,)
            Rows, paired with regions as in `ESAG.logpdf`. A region that was made from
            compositions or angles takes them in the table's units, or as unit vectors.
            A row with censored cells is inside if any values for them put it there.
            Under a low rank, they take their expected values instead.

        Returns
        -------
        ndarray of bool, of shape (n,)
        """
        frame = self._frame
        directions, check = self._response.on_sphere(Y, frame)
        folded = self._response.folded
        angles = map_rows(frame, directions, lambda x: frame.angle(folded(x)), check)
        return angles <= self._angle

    def boundary(self, n_points: int = 200) -> Array:
        """Return points on the edge, for d <= 3.

        Parameters
        ----------
        n_points : int, default=200
            The number of points at d = 3. The last repeats the first.

        Returns
        -------
        ndarray of shape (n_points, 3), or (2, 2) for the two ends of an arc
        """
        arguments.check_count("n_points", n_points, 2)
        d = self._frame.d
        if d > 3:
            raise ValueError(
                f"The boundary is a curve only for d <= 3, and here d = {d}. Use "
                "semi_axes and axes, or esag_learn.plotting.RegionDisplay."
            )
        turn = np.linspace(0, 2 * np.pi, n_points)
        ring = np.array([np.cos(turn), np.sin(turn)] if d == 3 else [[-1.0, 1.0]])
        angle = self._angle[..., None, None]
        height = np.cos(angle) * np.ones((1, ring.shape[1]))
        whitened = np.concatenate([np.sin(angle) * ring, height], axis=-2)
        return self._frame.unwhiten(whitened).swapaxes(-1, -2)

    def _axis_table(self) -> Any:
        d, degrees = self._frame.d, np.degrees(self.semi_axes)
        names = [f"center[{name}]" for name in self._response.names or range(d)]
        names += [f"semi_axis_degrees[{j}]" for j in range(d - 1)]
        values = np.c_[self.center.reshape(-1, d), degrees.reshape(-1, d - 1)]
        values = np.insert(values, 0, self.level, axis=1)
        return pd.DataFrame(values, columns=["level", *names])

    def to_frame(self) -> Any:
        """Return the level, the centre and the semi-axes in degrees.

        A region of angles also has its centre in their own unit, under their names.
        An arc has its ends, "from" and "to".

        Returns
        -------
        pandas.DataFrame with one row for each region
        """
        table, units, d = self._axis_table(), self._response, self._frame.d
        if not isinstance(units, Angles) or units.degrees is None:
            return table
        centres = units.of(self.center.reshape(-1, d))
        columns = dict(zip(units.outputs, centres.T, strict=True))
        if d == 2:
            ends = centres + units.in_unit(self.semi_axes.reshape(-1, 1)) * [-1, 1]
            columns["from"], columns["to"] = ends.T % units.period
        named = {k + "_angle" * (k in table): x for k, x in columns.items()}
        return table.join(pd.DataFrame(named))

    def _repr_html_(self) -> str | None:
        if self._frame.d > _MOST_PRINTED or self._in_angles():
            return None
        table = self._axis_table()
        title = f"{len(table)} region(s) on the sphere"
        return Report(title, table[:_MOST_SHOWN]).html()

    def _in_angles(self) -> list[str]:
        """Describe each region of angles in their own unit."""
        units, d = self._response, self._frame.d
        if not isinstance(units, Angles) or units.degrees is None or d > _MOST_SHOWN:
            return []
        centres = units.of(self.center.reshape(-1, d)[:_MOST_SHOWN])
        widths, texts = units.in_unit(self.semi_axes.reshape(-1, d - 1)), []
        for centre, width in zip(centres, widths, strict=False):
            words = [*map("{} {}".format, units.outputs, map(units.text, centre))]
            if (width >= units.period / 2 * (1 - 1e-9)).all():
                words.append("every direction")
            elif d == 2:
                words.append(f"from {units.arc_text(centre[0], width[0])}")
            else:
                words.append(f"semi-axes {' and '.join(map(units.text, width))}")
            texts.append(", ".join(words))
        return texts + ["…"] * (len(widths) > _MOST_SHOWN)

    def __repr__(self) -> str:
        if texts := self._in_angles():
            return f"Region(level={self.level:g}: {'; '.join(texts)})"
        with np.printoptions(precision=4, threshold=24):
            is_narrow = self._frame.d <= _MOST_PRINTED
            axes = f", semi_axes={self.semi_axes}" if is_narrow else ""
            return f"Region(level={self.level:g}, center={self.center}{axes})"


def outline_of(region: Region) -> tuple[Frame, Array, Response]:
    """Return what a picture needs: the frames, the whitened angles and the units."""
    return region._frame, region._angle, region._response


def map_rows(
    frame: Frame, Y: Table, function: Callable[[Array], Array], check: str = "scale"
) -> Array:
    """Validate Y, and apply a function that takes (..., d, n) and gives (..., n)."""
    lead, stack = shape_of(Y)[:-1], frame.concentration.shape
    if len(lead) != 1:
        Y = np.reshape(containers.as_array(Y, "Y"), (math.prod(lead), -1))
    columns = as_directions(Y, "Y", d=frame.d, check=check)
    if not stack:
        return function(columns).reshape(lead)[()]
    if lead and 1 not in (lead[-1], stack[0]) and lead[-1] != stack[0]:
        raise ValueError(
            f"Y has {lead[-1]} rows for {stack[0]} distributions. Pass one row for "
            "each, or a single direction."
        )
    return function(columns.T.reshape(*lead, frame.d, 1))[..., 0]


@public("esag_learn")
class ESAG(Saved):
    """The elliptically symmetric angular Gaussian distribution.

    It is the law of X/‖X‖ for X ~ N(μ, V), where Vμ = μ and det V = 1. With a leading
    axis on `mu` or `gamma` it holds m distributions, and every attribute gains that
    axis. `len` then counts them, and indexing selects some.

    Parameters
    ----------
    mu : array-like of shape (d,) or (m, d)
        The mean of X, for d >= 2. At 0 the last coordinate axis serves as the mean
        direction.
    gamma : array-like of shape (g,) or (m, g), default=None
        Yu and Huang's g = (d - 2)(d + 1)/2 shape parameters. None is isotropy.
    df : float, default=inf
        A finite value, 1 or more, gives heavy tails: X is then a multivariate t with
        these degrees of freedom, and V is its scale matrix.
        All m distributions share it.

    See Also
    --------
    ESAGEstimator : Fits it to rows.

    References
    ----------
    Yu and Huang (2024). A new parameterization for elliptically symmetric angular
    Gaussian distributions of arbitrary dimension. Electronic Journal of Statistics
    18(1), 301–334.

    Paine, Preston, Tsagris and Wood (2018). An elliptically symmetric angular Gaussian
    distribution. Statistics and Computing 28(3), 689–697.

    Examples
    --------
    >>> from esag_learn import ESAG
    >>> esag = ESAG([2, -2, 3, -3], [2, 3, 5, 8, 2])
    >>> esag.eigenvalues.round(2).tolist()
    [0.16, 0.76, 8.05]
    >>> Y = esag.rvs(500, random_state=0)
    >>> esag.logpdf(Y).shape
    (500,)
    """

    def __init__(self, mu: Table, gamma: Table = None, *, df: float = math.inf) -> None:
        containers.check_row_order(mu=mu, gamma=gamma)
        mu = as_mu(mu)
        if gamma is not None:
            mu, gamma = pair_with(mu, gamma, "gamma", (gamma_size(mu.shape[-1]),))
        self._store(parameterization.frame_from_gamma(mu, gamma), df, mu, gamma)

    def _store(self, frame: Frame, df: float, mu: Array, gamma: Array | None) -> None:
        self._frame = type(frame)(*map(np.array, frame.parts()))
        self._df = arguments.check_df(df)
        self._mu, self._gamma = mu, gamma

    @property
    def _law(self) -> RadialLaw:
        return radial_law(self._df)

    @classmethod
    @warns_caller
    def from_covariance(
        cls, mu: Table, V: Table, *, df: float = math.inf, project: bool = False
    ) -> "ESAG":
        """Build the distribution from μ and V.

        Parameters
        ----------
        mu : array-like of shape (d,) or (m, d)
            The mean of the latent Gaussian vector.
        V : array-like of shape (d, d) or (m, d, d)
            Must satisfy Vμ = μ and det V = 1, to within 1e-6.
        df : float, default=inf
            The degrees of freedom. Infinity is the Gaussian law.
        project : bool, default=False
            Make a V that was rounded for print meet the two constraints: its part
            orthogonal to μ is kept, and scaled to a determinant of 1. μ stays as given.
            A V that is too far off for rounding to explain draws a warning.

        Returns
        -------
        ESAG
        """
        containers.check_row_order(mu=mu, V=V)
        mu = as_mu(mu)
        mu, V = pair_with(mu, V, "V", mu.shape[-1:] * 2)
        frame = frame_from_covariance(mu, V, arguments.check_flag("project", project))
        return esag_of(frame, df, mu, cls)

    @classmethod
    def from_paine(cls, mu: Table, gamma: Table, *, df: float = math.inf) -> "ESAG":
        """Build a d = 3 distribution from the parameters of Paine et al. (2018).

        R's `Directional` and Python's `spherical_stats` use this convention.

        Parameters
        ----------
        mu : array-like of shape (3,) or (m, 3)
            The mean of the latent Gaussian vector.
        gamma : array-like of shape (2,) or (m, 2)
            Paine's two shape parameters.
        df : float, default=inf
            The degrees of freedom. Infinity is the Gaussian law.

        Returns
        -------
        ESAG
        """
        containers.check_row_order(mu=mu, gamma=gamma)
        mu = as_mu(mu)
        _require_three(mu.shape[-1])
        mu, gamma = pair_with(mu, gamma, "gamma", (2,))
        return esag_of(parameterization.frame_from_paine(mu, gamma), df, mu, cls)

    def to_paine(self) -> Array:
        """Return (γ₁, γ₂) in the convention of `from_paine`; μ is the same in both.

        Returns
        -------
        ndarray of shape (2,) or (m, 2)
        """
        _require_three(self._frame.d)
        return parameterization.paine_from_frame(self._frame.in_full())

    @property
    def mu(self) -> Array:
        """μ, of shape (d,)."""
        return self._mu.copy()

    @property
    def gamma(self) -> Array:
        """γ, of shape (g,).

        Several γ give the same V. This is the one that was passed in, or else the one
        in which each group's largest entry is positive.
        """
        if self._gamma is None:
            return parameterization.gamma_from_frame(self._frame.in_full())
        return self._gamma.copy()

    @property
    def df(self) -> float:
        """The degrees of freedom. Infinity is the Gaussian law."""
        return self._df

    @property
    def covariance(self) -> Array:
        """V, of shape (d, d)."""
        return self._frame.in_full().covariance

    @property
    def mean_direction(self) -> Array:
        """μ/‖μ‖, of shape (d,)."""
        return self._frame.direction.copy()

    @property
    def concentration(self) -> Array | float:
        """‖μ‖. When it is large, the angular spread along axis j is √λ_j/‖μ‖."""
        return self._frame.concentration.copy()[()]

    @property
    def eigenvalues(self) -> Array:
        """V's (d - 1,) tangent eigenvalues, ascending. Their product is 1."""
        return self._frame.tangent_eigenvalues().copy()

    @property
    def eigenvectors(self) -> Array:
        """V's tangent eigenvectors, as the columns of a (d, d - 1) array."""
        return self._frame.in_full().eigenvectors.copy()

    @property
    def spherical_parameters(self) -> SphericalParameters:
        """The paper's radial and orientation parameters: `gamma` in polar form.

        It is a named tuple: the (d - 2,) radial parameters `r`, with r_j = λ_{j+1}/λ_j
        - 1; the (d - 2,) longitudes `theta`; and the ((d - 2)(d - 3)/2,) latitudes
        `phi`. Angles are in radians (Yu and Huang, 2024, Section 2.3).
        """
        return parameterization.spherical_parameters(self.gamma, self._frame.d)

    def __len__(self) -> int:
        if self._mu.ndim == 1:
            raise TypeError("This is a single ESAG, which has no length and no items.")
        return len(self._mu)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "ESAG":
        rows = np.arange(len(self))[index]
        if rows.ndim > 1 or not rows.size:
            raise IndexError(
                "Select one or more by a number, a slice, a mask or a list."
            )
        esag = type(self).__new__(type(self))
        gamma = None if self._gamma is None else self._gamma[rows].copy()
        esag._store(self._frame[rows], self._df, self._mu[rows].copy(), gamma)
        return esag

    def logpdf(self, Y: Table) -> Array:
        """Return the log-density with respect to surface area.

        Parameters
        ----------
        Y : array-like of shape (n, d), (d,) or (..., n, d)
            Directions; rows are scaled to length 1. With m distributions, row i goes
            with distribution i, and a single direction goes with all of them.

        Returns
        -------
        ndarray of shape (n,), or a float for one direction and one distribution
        """
        frame = self._frame
        log_density = partial(frames.log_density, frame=frame, law=self._law)
        return map_rows(frame, Y, log_density)

    def pdf(self, Y: Table) -> Array:
        """Return the density with respect to surface area.

        Parameters
        ----------
        Y : array-like of shape (n, d)
            As in `logpdf`.

        Returns
        -------
        ndarray of shape (n,)
        """
        return np.exp(self.logpdf(Y))

    def tail_probability(self, Y: Table) -> Array:
        """Return the chance of a direction further out than each row.

        It is uniform on (0, 1) under the model, and small for outliers.

        Parameters
        ----------
        Y : array-like of shape (n, d)
            As in `logpdf`.

        Returns
        -------
        ndarray of shape (n,)
        """
        frame, tail = self._frame, self._law.tail_probability
        return map_rows(frame, Y, lambda Y: tail(frame.d, *frame.locate(Y)))

    def rvs(
        self, size: int | Sequence[int] | None = None, random_state: Seed = None
    ) -> Array:
        """Draw random directions.

        Parameters
        ----------
        size : int or tuple of int, default=None
            The number of draws from each distribution. None is one draw, with no
            axis for it.
        random_state : int, RandomState or Generator, default=None
            The seed of the random draws. An integer gives the same result every time.

        Returns
        -------
        ndarray of shape (size, d), or (size, m, d) for m distributions
        """
        counts = [] if size is None else np.ravel(size).tolist()
        shape = [arguments.check_count("size", count, 0) for count in counts]
        rng = arguments.as_generator(random_state)
        draws = self._frame.sample(rng, int(np.prod(shape)), self._law)
        draws = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
        return draws.reshape(*shape, *self._mu.shape)

    def region(self, level: float = 0.95) -> Region:
        """Return the elliptical region that holds exactly `level` of the probability.

        Parameters
        ----------
        level : float, default=0.95
            The coverage, between 0 and 1.

        Returns
        -------
        Region
        """
        level, frame = arguments.check_level(level), self._frame
        angle = self._law.angle_with_tail(frame.d, frame.concentration, 1 - level)
        return Region(frame, angle, level)

    def __repr__(self) -> str:
        df = f", df = {self._df:g}" if self._df < math.inf else ""
        if self._mu.ndim == 2:
            return f"<{len(self._mu)} ESAG distributions with d = {self._frame.d}{df}>"
        with np.printoptions(precision=4, threshold=24):
            return f"<ESAG with mu = {self._mu}, eigenvalues = {self.eigenvalues}{df}>"


def esag_of(
    frame: Frame, df: float = math.inf, mu: Array | None = None, kind: type[ESAG] = ESAG
) -> ESAG:
    esag = kind.__new__(kind)
    esag._store(frame, df, frame.mu if mu is None else mu, None)
    return esag


def _require_three(d: int) -> None:
    if d != 3:
        raise ValueError(
            f"The convention of Paine et al. exists only for d = 3, and here d = {d}. "
            "Use ESAG(mu, gamma), which works in any dimension."
        )


# The angular spread is then 1e-20, far below what a double can hold of a direction.
_MAX_CONCENTRATION = 1e20
# On the constraints: a V that was stored as float32 passes.
_TOLERANCE = 1e-6
# Two printed digits leave errors of up to a twentieth, and projection may double them.
_MOST_ROUNDING = 0.1


def as_parameter(values: Table, name: str, ndim: int) -> Array:
    """Return a finite copy with `ndim` axes, or one more for a stack."""
    cells = containers.as_array(values, name)
    try:
        cells = read_cells(cells.reshape(-1, 1), name, None).reshape(cells.shape)
    except ValueError as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from error
    array = cells.astype(float)
    if array.ndim not in (ndim, ndim + 1) or 0 in array.shape[: array.ndim - ndim]:
        raise ValueError(
            f"{name} must be {ndim}D, or {ndim + 1}D for one distribution a row; "
            f"got shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return array


def as_mu(mu: Table) -> Array:
    mu = as_parameter(mu, "mu", 1)
    arguments.check_dimension(mu.shape[-1], "mu")
    if np.abs(mu).max() > _MAX_CONCENTRATION:
        raise ValueError(
            f"mu has entries above {_MAX_CONCENTRATION:g}, so the spread is far below "
            "floating-point resolution. Use a smaller mu."
        )
    return mu


def pair_with(
    mu: Array, other: Table, name: str, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Check a second parameter, and give both the same leading axis."""
    other = as_parameter(other, name, len(shape))
    stack = other.shape[: other.ndim - len(shape)]
    if other.shape[len(stack) :] != shape:
        raise ValueError(
            f"With d = {mu.shape[-1]}, {name} must have shape {shape} for each "
            f"distribution; got {other.shape}."
        )
    if stack and mu.ndim == 2 and len(mu) != stack[0]:
        raise ValueError(
            f"mu has {len(mu)} rows and {name} has {stack[0]}. Give them the same "
            "number, or pass a single one of either."
        )
    stack = stack or mu.shape[:-1]
    mu = np.broadcast_to(mu, (*stack, mu.shape[-1])).copy()
    return mu, np.broadcast_to(other, stack + shape).copy()


def frame_from_covariance(mu: Array, V: Array, project: bool) -> EigenFrame:
    """Check ESAG's constraints, allowing for rounding in an ill-conditioned V."""

    def require(holds: Array, rule: str, is_mended: bool = project) -> None:
        if holds.all() or is_mended:
            return
        where = f" for {listing('row', np.flatnonzero(~holds))}" if holds.ndim else ""
        remedy = "give more digits" if project else "pass project=True"
        raise ValueError(
            f"V must {rule}, and does not{where}. If V was rounded, {remedy}, or "
            "build the distribution from mu and gamma."
        )

    rho, _, basis = parameterization.frame_from_gamma(mu).parts()
    size = np.abs(V).max(axis=(-1, -2))
    rounding = 1e-14 * V.shape[-1] * size
    slack = _TOLERANCE + rounding
    require(np.abs(V - V.swapaxes(-1, -2)).max(axis=(-1, -2)) <= slack, "be symmetric")
    turned = basis @ (0.5 * (V + V.swapaxes(-1, -2))) @ basis.swapaxes(-1, -2)
    miss = np.abs(turned[..., -1, :] - np.eye(mu.shape[-1])[-1]).max(axis=-1)
    rule = "satisfy V mu = mu (at mu = 0, for the last coordinate axis)"
    require(miss <= slack, rule)
    values, turn = np.linalg.eigh(turned[..., :-1, :-1])
    require(values[..., 0] > 0, "be positive definite", is_mended=False)
    logs = np.log(values)
    allowed = _TOLERANCE + rounding / values[..., 0]
    require(np.abs(logs.sum(axis=-1)) <= allowed, "have determinant 1")
    frame = frames.frame_from_tangent(rho, basis, frames.unit_product(logs), turn)
    if project:
        change = (np.abs(frame.covariance - V).max(axis=(-1, -2)) / size).max()
        if change > _MOST_ROUNDING:
            doubt_input(
                f"project=True changed V by {change:.0%} of its largest entry, which "
                "is more than rounding. Check that V and mu belong together."
            )
    return frame
