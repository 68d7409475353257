"""The recursion of limited-memory BFGS, for a stack of data sets."""

from collections.abc import Callable

from .._support.typing import Array


def row_dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)


def lbfgs_direction(
    gradient: Array,
    pairs: list[tuple[Array, ...]],
    precondition: Callable[[Array], Array],
) -> Array:
    """Return L-BFGS directions, from (step, change of gradient, 1/their product)."""
    direction, shares = gradient, []
    for step, change, inverse in reversed(pairs):
        shares.append(inverse * row_dot(step, direction))
        direction = direction - shares[-1][:, None] * change
    direction = precondition(direction)
    for step, change, inverse in pairs:
        share = shares.pop() - inverse * row_dot(change, direction)
        direction = direction + share[:, None] * step
    return direction
