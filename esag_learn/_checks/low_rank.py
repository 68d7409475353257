"""What users are told about a low-rank fit that went wrong."""

from sklearn.exceptions import ConvergenceWarning

from .._solvers.low_rank.fitted import FittedLowRank
from .._support.messages import remedies, warn


def warn_if_not_converged(fitted: FittedLowRank) -> None:
    if not fitted.converged:
        warn(
            f"The low-rank fit did not converge in {fitted.n_iter} rounds. "
            + remedies(
                "drop rows and parts that are seldom seen", rank="lower the rank"
            ),
            ConvergenceWarning,
        )
