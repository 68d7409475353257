"""The law that goes with some degrees of freedom."""

from .base import RadialLaw
from .gaussian import ALL_BUT_GAUSSIAN, GAUSSIAN
from .student import StudentLaw

# Past this, the two laws agree to rounding wherever the Gaussian density is above 0.
_AS_GOOD_AS_INFINITE = 1e22


def radial_law(df: float) -> RadialLaw:
    """Return the law with these degrees of freedom."""
    return GAUSSIAN if df > _AS_GOOD_AS_INFINITE else StudentLaw(float(df))


def tabulated(law: RadialLaw) -> RadialLaw:
    """Return the law in a form whose cost does not grow with d."""
    return ALL_BUT_GAUSSIAN if law == GAUSSIAN else law
