"""Checks of the parameters that users give to `ESAG`."""

import numpy as np

from .._distribution.eigenframe import EigenFrame, frame_from_tangent, unit_product
from .._distribution.gamma_map import frame_from_gamma
from .._input.arguments import check_dimension
from .._input.cells import as_array, read_cells
from .._support.messages import listing
from .._support.typing import Array, Table

_MAX_CONCENTRATION = 1e20
_TOLERANCE = 1e-6


def as_parameter(values: Table, name: str, ndim: int) -> Array:
    """Return a finite copy with `ndim` axes, or one more for a stack."""
    cells = as_array(values, name)
    try:
        if cells.dtype.kind not in "fiub":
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
    check_dimension(mu.shape[-1], "mu")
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
    return (
        np.broadcast_to(mu, (*stack, mu.shape[-1])).copy(),
        np.broadcast_to(other, stack + shape).copy(),
    )


def frame_from_covariance(mu: Array, V: Array) -> EigenFrame:
    """Check ESAG's constraints, allowing for rounding in an ill-conditioned V."""

    def require(holds: Array, rule: str) -> None:
        if not holds.all():
            where = (
                f" for {listing('row', np.flatnonzero(~holds))}" if holds.ndim else ""
            )
            raise ValueError(
                f"V must {rule}, and does not{where}. If V was rounded, give more "
                "digits, or build the distribution from mu and gamma."
            )

    rho, _, basis = frame_from_gamma(mu).parts()
    rounding = 1e-14 * V.shape[-1] * np.abs(V).max(axis=(-1, -2))
    slack = _TOLERANCE + rounding
    require(np.abs(V - V.swapaxes(-1, -2)).max(axis=(-1, -2)) <= slack, "be symmetric")
    turned = basis @ V @ basis.swapaxes(-1, -2)
    require(
        np.abs(turned[..., -1, :] - np.eye(mu.shape[-1])[-1]).max(axis=-1) <= slack,
        "satisfy V mu = mu (at mu = 0, for the last coordinate axis)",
    )
    values, turn = np.linalg.eigh(turned[..., :-1, :-1])
    require(values[..., 0] > 0, "be positive definite")
    logs = np.log(values)
    require(
        np.abs(logs.sum(axis=-1)) <= _TOLERANCE + rounding / values[..., 0],
        "have determinant 1",
    )
    return frame_from_tangent(rho, basis, unit_product(logs), turn)
