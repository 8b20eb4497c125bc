"""Reading a channel of bank format 3, as the present format would hold it. Its events do not change."""

from typing import Any

import numpy as np

from tangentd.bank import SHAPE_POWERS, SHIFT_TERMS
from tangentd.records import Array
from tangentd.summary import Concern

# Formats 2 and 3 kept only a warning's text. These words are in each that was about the pulse model.
_OF_PULSE_MODEL = ("miss the model", "do not follow the model", "hold more than noise", "all arrive within")


def upgrade(meta: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Format 3 has a shorter model of tails for a detector that neither rings nor has slow tails.

    The factors that it lacks become zeros. Its warnings gain their concerns.
    """
    concerns = [
        (Concern.PULSE_MODEL if any(words in text for words in _OF_PULSE_MODEL) else Concern.LINES).value
        for text in meta["summary"].get("doubts", ())
    ]
    meta = meta | {"summary": meta["summary"] | {"concerns": concerns}}
    if not meta.get("crowding") or len(arrays["recovery/mixing"]) == len(SHAPE_POWERS):
        return meta, arrays
    mixing = arrays["recovery/mixing"]
    shift = arrays["recovery/size_shift"]
    return meta, arrays | {
        "recovery/mixing": np.pad(mixing, ((0, len(SHAPE_POWERS) - len(mixing)), (0, 0), (0, 0))),
        "recovery/size_shift": np.pad(shift, ((0, SHIFT_TERMS[0] - len(shift)), (0, 0))),
        "recovery/shift_root": np.zeros((SHIFT_TERMS[0] * SHIFT_TERMS[1], 0), np.float32),
    }
