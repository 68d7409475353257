"""What the saved objects that hold a frame share."""

from typing import Any

from .._distribution.eigenframe import EigenFrame
from .._distribution.frame import Frame
from .._responses.angles import Angles
from .._responses.composition import CensoredComposition, Composition
from .._responses.detection import Detection
from .._responses.vectors import Response
from .._support.saving import Saved


class Framed(Saved):
    _frame: Frame

    def _from_format_3(self, state: dict[str, Any]) -> dict[str, Any]:
        state["_frame"] = EigenFrame(*state.pop("_parts"))
        if "_origin" in state:
            state["_response"] = response_from(state.pop("_origin"))
        return state


def response_from(origin: Response | dict[str, Any] | None) -> Response:
    """Also read the dict that formats 2 and 3 kept of a response."""
    if isinstance(origin, Response):
        return origin
    kept: dict[str, Any] = {"names": [], **(origin or {})}
    if "convention" in kept:
        kept = {"degrees": None, "angle_names": kept.pop("outputs", []), **kept}
        return Angles(**kept)
    if "detection" in kept:
        kept["detection"] = Detection(**kept["detection"])
        return CensoredComposition(**kept)
    return Composition(**kept) if "power" in kept else Response(**kept)
