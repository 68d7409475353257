"""What the saved objects that hold a frame share."""

from typing import Any

from .._distribution.eigenframe import EigenFrame
from .._distribution.frame import Frame
from .._support.saving import Saved


class Framed(Saved):
    _frame: Frame

    def _from_format_3(self, state: dict[str, Any]) -> dict[str, Any]:
        state["_frame"] = EigenFrame(*state.pop("_parts"))
        return state
