"""What y holds, as vectors or as a composition: the way to the sphere, and back."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from scipy.special import gammaincinv, log_softmax, ndtri, softmax

from .._distribution.frames import Frame
from .._input.cells import as_directions, as_matrix, check_width, shape_of
from .._input.containers import as_array, as_table, check_column_order, check_same_names
from .._input.misread_files import explain_misread_files
from .._models.base import TRACE_WEIGHT, Model
from .._models.factor import Factor
from .._solvers.amounts import (
    FEWEST_ABSENT,
    Amounts,
    below_limits_to_zero,
    clipped_shares,
    sphere_to_shares,
    whole_counts,
)
from .._solvers.censored import Latent, impute, stratified_uniforms
from .._solvers.factor_likelihood import FactorParameters, means_of
from .._solvers.regression.likelihood import ModelMatrix, make_design, predictors
from .._solvers.rows import Rows
from .._utils import arrays, messages, parallel
from .._utils.arrays import VALUES_IN_CACHE, Array, Table, as_shares, unit_columns
from .contrasts import LeastSquares
from .detection_limits import Detection, read_parts

# Directions as they are, and the base of the other responses.

_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Response:
    """The user's own units, and how values in them are compared, tested and printed."""

    names: list[str]  # of the d coordinates on the sphere
    _: KW_ONLY
    axis: Array | None = None  # to whose side the rows are flipped

    mean_name: ClassVar[str | None] = None  # of the mean direction in these units
    has_ratios: ClassVar[bool] = False

    # A zero lies below a limit, rows are read as `Amounts`, and predictions are means.
    censors: ClassVar[bool] = False
    outputs_are_coordinates: ClassVar[bool] = True
    picture: ClassVar[str] = "net"  # of three coordinates

    @property
    def outputs(self) -> list[str]:
        return self.names

    @property
    def label(self) -> str:
        return "coordinate"

    @property
    def axis_label(self) -> str:
        return "Coordinate of the direction"

    def of(self, directions: Array) -> Array:
        """Turn (..., d) unit vectors into (..., outputs) values."""
        return directions

    def of_draws(self, directions: Array) -> Array:
        """Do the same for draws from a model, which may lie where no row does."""
        return self.of(directions)

    def centre(self, values: Array) -> Array:
        """Return the mean of (n, outputs) values."""
        return values.mean(axis=0)

    def near(self, values: Array, centre: Array | float) -> Array:
        """Return the values that are the same as these, and nearest to the centre."""
        return values

    def unbroken(self, curve: Array) -> Array:
        """Return (m, outputs) values along a curve, without false steps."""
        return curve

    def changes(self, means: Array, steps: Array) -> Array:
        """Return what (n, d) steps from (n, d) or (1, d) means add, to first order."""
        ends = (unit_columns((means + x * steps).T).T for x in (_NUDGE, -_NUDGE))
        return self.near(np.subtract(*map(self.of_draws, ends)), 0.0) / (2 * _NUDGE)

    def folded(self, Y: Array) -> Array:
        """Turn (..., d, n) rows to the model's side, if they are axes."""
        if self.axis is None:
            return Y
        return Y * np.where(self.axis @ Y < 0, -1, 1)[..., None, :]

    def within_rounding(self, Y: Array, offsets: Array) -> tuple[Array, Array] | None:
        """Move rounded rows by (K, n, d - 1) shares of their steps, from -½ to ½.

        Return the (K, d, n) directions, and the area that each stands for.
        """
        return None

    def drawable(self, Y: Array) -> Array:
        """Return (d, n) rows as the picture can hold them."""
        return Y

    def on_sphere(self, Y: Table, frame: Frame) -> tuple[Table, str]:
        """Return rows in either form as directions, and what is left to check."""
        check_column_order(Y, "Y", self.names)
        return Y, "scale"

    # A model's rows, `given` as (d, n) directions, and its predictions.

    def rows(self, model: Model, W: Array, given: Any) -> Rows:
        return Rows(given, W=W)

    def completions(self, model: Model, W: Array, given: Any, count: int) -> Array:
        """Return some (d, n) directions of the rows, with any censored cells drawn."""
        return given[None]

    def log_densities(self, model: Model, W: Array, given: Any) -> Array:
        return model.log_density(self.rows(model, W, given))

    def observed(self, model: Model, W: Array, given: Any, factors: Any) -> Array:
        """Return the (n, outputs) rows in these units. Angles lie about their mean."""
        values = self.of(given.T)
        return self.near(values, self.centre(values))

    def predict(self, model: Model, W: Array) -> Array:
        return self.of(model.directions(W).T)

    def refitted(self, fits: Model, rows: Rows, observed: Array) -> list[Any]:
        """Return the response of each replicate's fit to a stack of rows."""
        return [self] * len(fits)


# Expected shares: a model's own means, calibrated to the observed shares.
#
# The model's mean m(x) is simulated, from the same points for every row. The
# calibration is softmax(log m(x) + Bᵀz), where z is the row of the design, and B
# maximises the multinomial quasi-likelihood. So the expected shares average to the
# observed ones in every level of every factor, whether or not the model is true.

# The stratified points of that simulation. The calibration takes up their bias.
_DRAWS = 128
# A mean from so few draws says nothing far below a part's usual share.
_FLOOR = 0.01
# Of a part that is never observed, beside the rarest one that is.
_LEAST_SHARE = 1e-12
# Past this many parts, the draws are fewer. The calibration takes up their noise.
_MANY_PARTS, _FEW_DRAWS = 1000, 32


def _noise(dimensions: int, df: float, count: int) -> Array:
    """Return (dimensions, count) points of a spherical t."""
    levels = stratified_uniforms(dimensions + 1, count)
    weights = 2 * gammaincinv(df / 2, levels[-1]) / df if df < np.inf else 1
    return ndtri(levels[:-1]) / np.sqrt(weights)


def _runs(n: int, width: int) -> list[slice]:
    size = max(VALUES_IN_CACHE // width, 1)
    return [slice(start, start + size) for start in range(0, n, size)]


def full_mean_shares(latent: Latent, power: float) -> Array:
    """Return the (n, d) means of one data set."""
    mu, (_, d, n) = latent.mu[0], latent.mu.shape
    noise, roots, means = _noise(d, latent.df, _DRAWS), latent.root(), np.empty((n, d))
    shared = (roots.shared[0] @ noise).T
    for rows in _runs(n, d * _DRAWS):
        left, right = roots.left[0, :, rows], roots.right[0, :, rows]
        own = (noise.T @ right.swapaxes(0, 1)) @ left.transpose(1, 2, 0)
        points = mu.T[rows, None] + shared + own
        means[rows] = clipped_shares(points, power).mean(axis=1)
    return means


def low_rank_mean_shares(
    parts: FactorParameters, W: Array, df: float, power: float
) -> Array:
    (d, k), means = parts.loadings.shape, means_of(parts, W).T
    noise = _noise(k + d, df, _DRAWS if d <= _MANY_PARTS else _FEW_DRAWS)
    noise = (parts.loadings @ noise[:k] + noise[k:]).T / parts.precisions
    runs = (means[rows, None] + noise for rows in _runs(len(W), noise.size))
    return np.vstack([clipped_shares(x, power).mean(axis=1) for x in runs])


def usual_shares(shares: Array, weights: Array) -> Array:
    """Return each part's mean share, or a trace if it is never observed."""
    means = weights @ shares
    return np.where(means > 0, means, _LEAST_SHARE * means[means > 0].min())


# The size of a temporary: 16 MB.
_MOST_VALUES = 2**21
# Conjugate gradients only give a Newton direction, which need not be exact.
_MOST_CG_STEPS, _CG_TOL = 50, 1e-6


class Curvature(NamedTuple):
    """The calibration's Hessian, as D - UᵀU, so that no large matrix is formed.

    D has an r × r block for each part. U has a row for each of m distinct rows of the
    design, and ties the parts together. Coefficients are (..., d, r).
    """

    shares: Array  # (m, d)
    roots: Array  # (m,) of the weights
    Z: Array  # (m, r)
    blocks: Array  # (d, r, r)
    inverses: Array

    @classmethod
    def at(cls, shares: Array, weights: Array, Z: Array, ridge: Array) -> "Curvature":
        (d, r), weighted = ridge.shape, shares * weights[:, None]
        if len(Z) * r * r <= _MOST_VALUES:
            blocks = (weighted.T @ _by_part(Z, Z)).reshape(d, r, r)
        else:
            blocks = np.array([(Z.T * column) @ Z for column in weighted.T])
        blocks.reshape(d, -1)[:, :: r + 1] += ridge
        return cls(shares, np.sqrt(weights), Z, blocks, np.linalg.inv(blocks))

    def _by_rows(self, steps: Array) -> Array:
        """Multiply by U."""
        return ((self.shares @ steps) * self.Z).sum(axis=-1) * self.roots

    def _by_parts(self, values: Array) -> Array:
        """Multiply (..., m) values by Uᵀ."""
        return self.shares.T @ ((values * self.roots)[..., None] * self.Z)

    def _divided(self, right: Array) -> Array:
        """Multiply by the inverse of D."""
        columns = right.reshape(-1, *right.shape[-2:]).swapaxes(0, 1)
        return (columns @ self.inverses).swapaxes(0, 1).reshape(right.shape)

    def solve(self, gradient: Array) -> Array:
        """Return a Newton step, by conjugate gradients with D as the preconditioner."""
        step, left = np.zeros(gradient.shape), gradient.copy()
        direction = guess = self._divided(left)
        first = size = (left * guess).sum()
        for _ in range(_MOST_CG_STEPS):
            image = (self.blocks @ direction[..., None])[..., 0]
            image -= self._by_parts(self._by_rows(direction))
            if size <= _CG_TOL * first or (curve := (direction * image).sum()) <= 0:
                break
            step, left = step + size / curve * direction, left - size / curve * image
            guess = self._divided(left)
            before, size = size, (left * guess).sum()
            direction = guess + size / before * direction
        # A rare part weighs nothing in `size`, and gets its own step here.
        step += guess
        # What all parts share changes no share.
        return step - (self.roots**2 @ self.shares) @ step


def _by_part(values: Array, Z: Array) -> Array:
    """Return the (n, dr) products of (n, d) values with the rows of Z."""
    return (values[:, :, None] * Z[:, None]).reshape(len(Z), -1)


# It keeps B finite where a part is absent. It is per mean share.
_TINY_RIDGE = 1e-7
# Of Newton's method: its steps, their length in the logits, and its relative tolerance.
_MOST_STEPS, _LONGEST_STEP, _TOL = 100, 4.0, 1e-5
# A logit may fall this many times as far as it may rise, since a fall cannot overflow.
_LONGER_FALL = 3


class Calibration(NamedTuple):
    """The quasi-likelihood of the m distinct rows of a design. The weights sum to 1."""

    offsets: Array  # (m, d)
    shares: Array  # (m, d) the mean of those rows' own
    weights: Array
    design: ModelMatrix
    alpha: float

    @property
    def _ridge(self) -> Array:
        """The (d, r) curvatures of the penalty."""
        usual = usual_shares(self.shares, self.weights)
        return np.outer(usual, _TINY_RIDGE + 2 * self.alpha * self.design.ridge[0])

    def _logits(self, B: Array) -> Array:
        return self.offsets + (B @ self.design.Z[0]).T

    def _objective(self, B: Array, ridge: Array) -> float:
        terms = (self.shares * log_softmax(self._logits(B), axis=1)).sum(axis=1)
        return float(self.weights @ terms - 0.5 * (ridge * B * B).sum())

    def _curvature(self, fitted: Array) -> Curvature:
        return Curvature.at(fitted, self.weights, self.design.Z[0].T, self._ridge)

    def solve(self) -> Array:
        """Return the (d, 1 + p) B in the covariates' units, by Newton's steps."""
        Z, ridge = self.design.Z[0], self._ridge
        usual, B = usual_shares(self.shares, self.weights), np.zeros(ridge.shape)
        B[:, 0] = np.log(usual / (self.weights @ softmax(self.offsets, axis=1)))
        for _ in range(_MOST_STEPS):
            fitted = softmax(self._logits(B), axis=1)
            gradient = ((self.shares - fitted).T * self.weights) @ Z.T - ridge * B
            # Rare parts hardly move the objective, so each is judged by its size.
            if np.abs(gradient / np.maximum(usual, 1e-9)[:, None]).max() < _TOL:
                return B @ self.design.to_raw[0]
            step = self._curvature(fitted).solve(gradient)
            # A part may rise freely as far as its usual share.
            gaps = np.log(np.maximum(fitted, 1e-300) / np.maximum(fitted, usual))
            rises = np.maximum(((step @ Z).T + gaps).max(axis=0), _LONGEST_STEP)
            # Where it is absent, nothing else keeps a fall from overshooting.
            rises = np.maximum(rises, np.abs(step).max(axis=1) / _LONGER_FALL)
            held = step * (_LONGEST_STEP / rises[:, None])
            is_uphill = (held * gradient).sum() > 0
            step = held if is_uphill else step * _LONGEST_STEP / rises.max()
            floor = self._objective(B, ridge) - 1e-13
            while self._objective(B + step, ridge) < floor:
                step /= 2
            B = B + step
            B -= usual @ B  # this changes no share, and leaves the least penalty
        seldom = "drop parts that are seldom detected"
        remedy = messages.remedies(seldom, l1_ratio="set alpha > 0")
        message = f"The expected shares did not converge to the observed ones. {remedy}"
        messages.doubt_convergence(message)
        return B @ self.design.to_raw[0]


# Compositions, on the sphere by a power of their shares.

# Rounded tables keep their lengths, or their sums, this well.
_ROUNDING = 1e-3
# The imputations over which a censored cell's share is averaged.
_COMPLETIONS = 15
# How far a shift of the logits may pass the highest that it is in the rows of fit.
_HEADROOM = 1.0
# The weight of a level that a resample lacks.
_LOST_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class Composition(Response):
    """A sphere model's, in which a constant replaces zeros."""

    power: float = 0.5
    replacement: float = 0.0

    mean_name, has_ratios, picture = "mean_composition", True, "ternary"
    label, axis_label = "share", "Proportion"

    def of(self, directions: Array) -> Array:
        return sphere_to_shares(directions, self.power)

    def on_sphere(self, Y: Table, frame: Frame) -> tuple[Table, str]:
        check_column_order(Y, "Y", self.names)
        shape = shape_of(Y)
        table = Y if len(shape) == 2 else np.reshape(as_array(Y, "Y"), (-1, shape[-1]))
        if shape[-1] != frame.d or self._are_directions(as_array(table, "Y"), frame):
            return Y, ""
        return self._from_parts(table, frame).reshape(shape), ""

    def _are_directions(self, cells: Array, frame: Frame) -> bool:
        rows = as_matrix(cells, "Y")
        lengths, sums = np.linalg.norm(rows, axis=1), rows.sum(axis=1)
        if not lengths.all():
            return False
        if _are_unit_vectors(rows) or rows.min() < 0:
            return True
        # Behind a transformer, a region has always taken directions of any length.
        steadiness = np.ptp(lengths) / lengths.max(), np.ptp(sums) / sums.max()
        if min(steadiness) < _ROUNDING < max(steadiness):
            return steadiness[0] < steadiness[1]
        if min(np.abs(sums / total - 1).max() for total in (1, 100)) < _ROUNDING:
            return False
        # Were they raw, the map would bring them nearer to the regions' centre.
        directions = as_directions(rows, "Y", check="")
        centre = frame.direction.reshape(-1, frame.d).mean(axis=0)
        mapped = unit_columns(directions**self.power)
        return (centre @ mapped).mean() <= (centre @ directions).mean()

    def _from_parts(self, table: Table, frame: Frame) -> Array:
        values = read_parts(table, "Y").values
        return np.where(values > 0, values, self.replacement) ** self.power


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredComposition(Composition):
    """A table model's, in which a zero lies below a limit.

    Its model is a `Regression` for a full shape, or a `Factor` for a low rank."""

    detection: Detection

    labels: list[str] | None = None  # of the table's columns
    average_shares: Any = None  # (d,)
    shifts: Any = None  # (d, 1 + p) of the logits, which calibrate the expected shares
    # The (d,) most that each shift may be. A model saved before format 11 has none.
    ceilings: Any = None

    censors = True

    def of_draws(self, directions: Array) -> Array:
        return clipped_shares(directions, self.power)

    def drawable(self, Y: Array) -> Array:
        """An absent part lies on the triangle's edge."""
        return unit_columns(np.maximum(Y, 0)) if len(Y) == 3 else Y

    def _are_directions(self, cells: Array, frame: Frame) -> bool:
        return cells.dtype.kind in "fiu" and _are_unit_vectors(cells)

    def _from_parts(self, table: Table, frame: Frame) -> Array:
        amounts = self.detection.read(table, "Y", None)
        frames = frame if frame.concentration.ndim else frame[None]
        if frames.count not in (1, len(amounts.values)) and amounts.censored.any():
            raise ValueError(
                f"Y has {len(amounts.values)} rows with censored cells, for "
                f"{frames.count} regions. Pass one row for each."
            )
        return impute(frames, np.inf, amounts, self.power, []).T

    def read(self, table: Table, name: str, estimator: Any) -> Amounts:
        """Read the rows that a fitted estimator is asked about."""
        with explain_misread_files(**{name: (table := as_table(table, name))}):
            check_width(table, name, len(self.names), type(estimator).__name__)
            check_same_names(table, name, self.labels)
            return self.detection.read(table, name, estimator.detection_limits)

    def rows(self, model: Any, W: Array, given: Amounts) -> Rows:
        """A model that reads the table itself gets only its shares as directions."""
        if isinstance(model, Factor) or given.censored.any():
            return Rows(given.observed_shares.T, W=W, tables=[given], power=self.power)
        return Rows(given.on_sphere(self.power).Y[0], W=W)

    def completions(self, model: Any, W: Array, given: Amounts, count: int) -> Array:
        if not given.censored.any():
            return given.on_sphere(self.power).Y
        rng = np.random.default_rng(0)  # so that they are the same at each call
        with parallel.one_thread():
            return model.completions(self.rows(model, W, given), rng, count)

    def log_densities(self, model: Any, W: Array, given: Amounts) -> Array:
        with parallel.one_thread():
            on_sphere = super().log_densities(model, W, given)
        return on_sphere + given.log_jacobian(self.power)

    def predict(self, model: Any, W: Array) -> Array:
        W, index = arrays.distinct_rows(W)
        shifts = predictors(self.shifts, W).T
        shifts = shifts if self.ceilings is None else np.minimum(shifts, self.ceilings)
        return softmax(self._offsets(model, W) + shifts, axis=1)[index]

    def _offsets(self, model: Any, W: Array) -> Array:
        if isinstance(model, Factor):
            means = low_rank_mean_shares(model.first, W, model.dfs[0], self.power)
        else:
            model.predictors(W)  # for its refusal of an overflow
            means = full_mean_shares(model.latent(W), self.power)
        return np.log(means + _FLOOR * self.average_shares)

    def calibrated(self, model: Any, W: Array, shares: Array, weights: Array) -> Any:
        """Return the response whose expected shares average to these."""
        (W, index), spec = arrays.distinct_rows(W), model.specification
        columns, weights = spec.mu_columns, as_shares(weights)
        if spec.lasso:  # what the lasso left out stays out
            columns = np.flatnonzero(model.mu_coef.any(axis=0))
        totals = np.bincount(index, weights)
        means = arrays.group_sums(shares * weights[:, None], index) / totals[:, None]
        design, offsets = make_design(W, columns, totals, True), self._offsets(model, W)
        shifts = Calibration(offsets, means, totals, design, spec.alpha).solve()
        # A rare part's shift is very low in most rows, so it can soar between them.
        highest = predictors(shifts, W).max(axis=1)
        return replace(self, shifts=shifts, ceilings=highest + _HEADROOM)

    def refitted(self, fits: Model, rows: Rows, observed: Array) -> list[Any]:
        return [self._of_one(fits[[b]], x, observed) for b, x in enumerate(rows.each())]

    def _of_one(self, model: Any, rows: Rows, observed: Array) -> Response:
        W, weights = rows.W, rows.weights
        if weights is None:  # the rows are draws, and no resample
            return self.calibrated(model, W, self.of_draws(rows.Y.T), np.ones(len(W)))
        # A level that was not drawn keeps its rows, with next to no say.
        is_drawn = weights > 10 * TRACE_WEIGHT
        linear = LeastSquares(W, model.specification.mu_columns)
        kept = is_drawn | ~linear.determines(is_drawn)
        weights = np.where(is_drawn, weights, _LOST_WEIGHT)
        return self.calibrated(model, W[kept], observed[kept], weights[kept])

    def observed(self, model: Any, W: Array, given: Amounts, factors: Any) -> Array:
        """Return (n, d) shares with censored cells imputed. A count of 0 stays 0."""
        missing = np.isnan(given.values)
        if not (missing if given.is_counts else given.censored).any():
            return given.observed_shares
        completions = self.completions(model, W, given, _COMPLETIONS)
        draws = [given.completed(Y, self.power) for Y in completions]
        values = given.values if given.is_counts else np.mean(draws, axis=0)
        # With no bound above it, a cell's mean may be infinite.
        values = np.where(missing, np.median(draws, axis=0), values)
        levels = [x.values == k for x in factors for k in range(len(x.levels or ()))]
        for rows in np.ones(len(W), bool), *levels:
            if rows.sum() >= FEWEST_ABSENT:  # the model cannot tell how low these lie
                below = (given.values[rows] == 0).any(axis=0)
                values[np.ix_(rows, below & given.censored[rows].all(axis=0))] = 0
        return values / values.sum(axis=1, keepdims=True)

    def recorded(self, points: Array, totals: Table) -> Array:
        """Return (n, d) draws as shares, or as counts with these totals."""
        shares, detection = clipped_shares(points, self.power), self.detection
        if totals is not None:
            totals = _as_totals(totals, len(points))
            limits = np.where(detection.is_counts, detection.limits, 0.5)
            amounts = below_limits_to_zero(shares * totals, limits)
            return whole_counts(amounts, totals).astype(np.int64)
        if detection.has_censored_cells:
            limits = detection.limits / detection.totals[1]
            shares = below_limits_to_zero(shares, limits)
        return shares / shares.sum(axis=1, keepdims=True)


def _are_unit_vectors(rows: Array) -> bool:
    off_unit = np.abs(np.linalg.norm(rows, axis=1) - 1).max()
    return bool(off_unit < min(_ROUNDING, np.abs(rows.sum(axis=1) - 1).max()))


def as_composition(response: Response) -> Composition:
    """Take other directions for the square roots of shares."""
    is_one = isinstance(response, Composition)
    return cast(Composition, response) if is_one else Composition(response.names)


def _as_totals(totals: Table, n: int) -> Array:
    values = as_array(totals, "totals")
    is_valid = values.dtype.kind in "fiu" and values.shape in ((), (n,))
    if not is_valid or not ((values >= 1) & (values % 1 == 0)).all():
        raise ValueError(
            f"totals must be a whole number >= 1, or one for each of the {n} rows."
        )
    return np.broadcast_to(values, (n,)).astype(float)[:, None]
