"""Reading a channel of bank format 3, as the present format would hold it. Its events do not change."""

from typing import Any

import numpy as np

from tangentd.bank import SHAPE_POWERS, SHIFT_TERMS
from tangentd.records import Array


def upgrade(meta: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Format 3 has a shorter model of tails for a detector that neither rings nor has slow tails.

    The factors that it lacks become zeros.
    """
    if not meta.get("crowding") or len(arrays["recovery/mixing"]) == len(SHAPE_POWERS):
        return meta, arrays
    mixing = arrays["recovery/mixing"]
    shift = arrays["recovery/size_shift"]
    return meta, arrays | {
        "recovery/mixing": np.pad(mixing, ((0, len(SHAPE_POWERS) - len(mixing)), (0, 0), (0, 0))),
        "recovery/size_shift": np.pad(shift, ((0, SHIFT_TERMS[0] - len(shift)), (0, 0))),
        "recovery/shift_root": np.zeros((SHIFT_TERMS[0] * SHIFT_TERMS[1], 0), np.float32),
    }
