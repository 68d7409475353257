"""The classes of this package's warnings, by which they can be filtered.

All are `UserWarning`s. A fit that did not converge gives scikit-learn's
`ConvergenceWarning`.
"""

__all__ = ["ESAGWarning", "FitWarning", "InferenceWarning", "InputWarning"]


class ESAGWarning(UserWarning):
    """The base of the other three.

    Examples
    --------
    >>> import warnings
    >>> from esag_learn import ESAGEstimator
    >>> from esag_learn.exceptions import ESAGWarning
    >>> shares = [[0.2, 0.8], [0.5, 0.5], [0.9, 0.1], [0.6, 0.4]]
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ESAGWarning)
    ...     model = ESAGEstimator().fit(shares)
    """


class InputWarning(ESAGWarning):
    """A table or an argument may not mean what it is being read as.

    Examples
    --------
    >>> import warnings
    >>> from esag_learn import ESAGEstimator
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = ESAGEstimator().fit([[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]])
    >>> caught[0].category.__name__  # these are shares, not unit vectors
    'InputWarning'
    """


class FitWarning(ESAGWarning):
    """A model was fitted, but some of what it says may mislead.

    Examples
    --------
    >>> import warnings
    >>> from esag_learn import ESAG, ESAGEstimator
    >>> rows = ESAG([0, 0, 9]).rvs(100, random_state=0)
    >>> rows[::2] *= -1
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     model = ESAGEstimator().fit(rows)
    >>> caught[0].category.__name__  # the rows have two polarities
    'FitWarning'
    """


class InferenceWarning(ESAGWarning):
    """A test or an interval may not have its stated level, or could not be made.

    Examples
    --------
    >>> import warnings
    >>> from esag_learn import ESAG, GoodnessOfFit
    >>> rounded = ESAG([1, 2, 5]).rvs(200, random_state=0).round(1)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     test = GoodnessOfFit(n_bootstrap=9, random_state=0).fit(rounded)
    >>> caught[0].category.__name__  # the test takes the rows as continuous
    'InferenceWarning'
    """
