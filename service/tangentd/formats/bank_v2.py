"""Reading a channel of bank format 2, as format 3 would hold it. Its energies do not change."""

from typing import Any

import numpy as np

from tangentd.bank import CORRECTION_CELLS, CORRECTION_TERMS, NEAR_MISS
from tangentd.records import Array

_FAINT_FALLS = 5.0  # before a tail is gone: format 2 believes no nearer trigger
_ABSENT = (
    "swings lowest_tail top compression saturation hidden slow_share slower_share usual_warmth warmth_error "
    "shared_error"
)
_STEERING_PIVOT = 0.6
_STEERING_LEAST_SIZE = 0.05


def upgrade(meta: dict[str, Any], arrays: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array]]:
    """Format 2's corrections are straight lines, in energy or in size. They become tables."""
    size = np.linspace(0, 1, CORRECTION_CELLS + 1)
    energy = arrays["by_size/energy"]
    low = meta["limits"]["energy_low"]
    high = meta["limits"]["energy_high"]
    with np.errstate(all="ignore"):  # a damaged bank is refused later, by name
        across = (2 * np.interp(size, np.linspace(0, 1, len(energy)), energy) - low - high) / (high - low)
        # It was held at -1 and 1. Holding it one node further out keeps the trusted range's cells straight.
        across = across.clip(
            across[across <= -1].max(initial=across[0]), across[across >= 1].min(initial=across[-1])
        )
        # For each estimator: drift, arrival and its square, each as a level and a slope.
        gains = np.zeros((2, len(size), CORRECTION_TERMS))
        gains[:, :, 1:4] = np.column_stack([size**0, across]) @ arrays["corrections"].reshape(2, 3, 2).mT
        steering = arrays.get("steering", np.zeros((arrays["patches"].shape[-1] + 1, 2)))
        slopes = np.maximum(size, _STEERING_LEAST_SIZE) - _STEERING_PIVOT
        residual = np.hstack([0 * gains[0], np.column_stack([size**0, slopes]) @ steering.T])
    tables = {
        "corrections/tangent": gains[0],
        "corrections/optimal": gains[1],
        "corrections/residual": residual,
    }
    for name, bound in zip(("by_size/earliest", "by_size/latest"), arrays["arrival_range"], strict=True):
        tables[name] = np.full(len(energy), bound)
    summary = meta["summary"]
    unknown = dict.fromkeys(("fwhm_observed_optimal", "fwhm_observed_optimal_error", "tangent_share"))
    summary = summary | {"lines": [line | unknown for line in summary.get("lines", ())]}
    # A bank that could not recover pulses did not retime misfits either.
    limits = meta["limits"] | {"near_miss": NEAR_MISS * bool(meta.get("crowding"))}
    crowding = meta.get("crowding")
    if crowding:  # of one state, with no slow tail
        crowding = crowding | dict.fromkeys(_ABSENT.split(), 0.0) | {"slow_fall": 1.0, "slower_fall": 1.0}
        faint = crowding["memory"] - _FAINT_FALLS * crowding["fall"]
        crowding["nearest_gap"] = max(faint, crowding["quiet"])
    arrays = arrays | {name: table.astype(np.float32) for name, table in tables.items()}
    return meta | {"summary": summary, "limits": limits, "crowding": crowding}, arrays
