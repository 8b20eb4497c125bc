"""Reading a channel of bank format 1, as format 2 would hold it. Its events do not change."""

from typing import Any

import numpy as np

from tangentd.bank import NO_CEILING
from tangentd.records import Array

_TABLE_COLUMNS = ("energy", "sigma", "height", "residual_typical", "residual_limit", "peak")
_UNCHECKED = "it was built by release 0.1, which did not check its own result"


def upgrade(meta: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Format 1 packs the weights as (2K + 4, N), the projectors last first, and the tables as columns."""
    components = arrays["patches"].shape[-1]
    projectors, (optimal, baseline, slope, _), directions = np.split(
        arrays["weights"], [components, components + 4]
    )
    named = {
        "weights/projectors": projectors[::-1],
        "weights/directions": directions,
        "weights/optimal": optimal,
        "weights/baseline": baseline,
        "weights/slope": slope,
        **{
            f"by_size/{name}": column
            for name, column in zip(_TABLE_COLUMNS, arrays["by_size"].T, strict=True)
        },
        "by_size/unknown": np.zeros(len(arrays["by_size"]), np.float32),
    }
    if "diagnostics/spectrum" in arrays:
        named["diagnostics/gain_history"] = np.zeros(0, np.float32)
    summary = meta["summary"]
    unmeasured = {"fwhm_observed": None, "fwhm_observed_error": None}
    summary = summary | {
        "lines": [line | unmeasured for line in summary.get("lines", ())],
        "notes": [*summary.get("notes", ()), _UNCHECKED],
        "companions": [],
        "left_out": {},
        "gain_change": 0.0,
        "doubts": [],
        "tails": None,
    }
    limits = meta["limits"] | {"ceiling": NO_CEILING}
    return meta | {"summary": summary, "limits": limits, "alignment": None}, arrays | named
