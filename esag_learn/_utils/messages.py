"""The wording that all messages share."""

import difflib
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.linalg import LinAlgError
from sklearn.exceptions import ConvergenceWarning

from ..exceptions import FitWarning, InferenceWarning, InputWarning

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# The warnings of the public call that is running, each once.
_Warnings = dict[str, type[Warning]]
_GATHERED: ContextVar[_Warnings | None] = ContextVar("warnings", default=None)
# That call's function, and the arguments that it was given.
_CALL: ContextVar[tuple[Any, list[Any]] | None] = ContextVar("call", default=None)


# A setting as a message spells it, such as df='auto' or gamma_features=[].
_SETTING = re.compile(r"(\w+)=('\w+'|\[\]|None|\d+(?:\.\d+)?)")


def listing(noun: str, items: Iterable[Any], most: int = 5) -> str:
    """Return, say, "rows 1, 4 and 7", cut short after `most` items."""
    items = list(items)
    words = [repr(x.item() if isinstance(x, np.generic) else x) for x in items[:most]]
    if len(items) == 1:
        return f"{noun} {words[0]}"
    last = f"{len(items) - most} more" if len(items) > most else words.pop()
    plural = noun + ("es" if noun.endswith("s") else "s")
    return f"{plural} {', '.join(words)} and {last}"


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning, or hold it for the public call that is running."""
    gathered = _GATHERED.get()
    if gathered is None:
        warnings.warn(message, category, stacklevel=2)
    else:
        gathered[message] = category


# One for each class of warning.
doubt_input = partial(warn, category=InputWarning)
doubt_fit = partial(warn, category=FitWarning)
doubt_inference = partial(warn, category=InferenceWarning)
doubt_convergence = partial(warn, category=ConvergenceWarning)


def give(gathered: dict[str, type[Warning]]) -> None:
    for message, category in gathered.items():
        warn(message, category)


@contextmanager
def gathered_warnings() -> Iterator[dict[str, type[Warning]]]:
    """Hold back this package's warnings. They are lost unless the caller gives them."""
    gathered: dict[str, type[Warning]] = {}
    token = _GATHERED.set(gathered)
    try:
        yield gathered
    finally:
        _GATHERED.reset(token)


def attempt(fit: Callable[[], Any], is_sound: Callable[[Any], Any] = bool) -> Any:
    """Return a fit and give its warnings; or None, if it is refused or not sound."""
    with gathered_warnings() as gathered:
        try:
            found = fit()
        except ValueError:
            return None
    if not is_sound(found):
        return None
    give(gathered)
    return found


def warns_caller(
    function: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Give a public call's warnings once each, at the line that made the call."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if _GATHERED.get() is not None:  # the outermost call gives them
            return function(*args, **kwargs)
        token = _CALL.set((function, [*args, *kwargs.values()]))
        try:
            with gathered_warnings() as gathered:
                return function(*args, **kwargs)
        except LinAlgError as error:
            raise ValueError(
                f"A matrix could not be decomposed ({error}), as happens when columns "
                "are redundant or far outnumber the rows. "
                + remedies("drop redundant columns", rank="give a small rank")
            ) from error
        finally:
            _CALL.reset(token)
            for message, category in gathered.items():
                warnings.warn(message, category, stacklevel=2)

    return call


def _caller_settings() -> dict[str, Any]:
    """Return the settings of the models that the running call was given."""
    values = call[1] if (call := _CALL.get()) else []
    models = [x for x in values if hasattr(type(x), "get_params")]
    settings = (item for model in models for item in model.get_params().items())
    return {key.rpartition("__")[2]: value for key, value in settings}


def caller_has(argument: str) -> bool:
    """Tell whether the running call, or a model that it was given, takes this."""
    if (call := _CALL.get()) is None:
        return True
    parameters = inspect.signature(call[0]).parameters
    return argument in _caller_settings() or argument in parameters


def _is_open(remedy: str) -> bool:
    """Tell whether the caller has a remedy's settings, and at other values."""
    settings = _caller_settings()
    advised = _SETTING.findall(remedy)
    return all(caller_has(k) and repr(settings.get(k)) != x for k, x in advised)


def remedies(*always: str, **by_argument: str) -> str:
    """Join the remedies into a sentence.

    It leaves out those whose argument the caller lacks, or has set as they advise.
    """
    own = [*always, *(x for key, x in by_argument.items() if caller_has(key))]
    own = [x for x in own if _is_open(x)]
    *others, last = own or ["check the rows for repeats and outliers"]
    sentence = f"{', '.join(others)}, or {last}." if others else f"{last}."
    return sentence[0].upper() + sentence[1:]


def nearest(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?", if one of the known names is close."""
    folded = {x.casefold().strip(): x for x in known}
    close = difflib.get_close_matches(name.casefold().strip(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
