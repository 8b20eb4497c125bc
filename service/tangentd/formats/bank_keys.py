"""The names under which a bank file keeps a filter's fields.

A key is part of the format, and never changes. The field beside it may be renamed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Keys(NamedTuple):
    prefix: str
    fields: Mapping[str, str]  # by key

    def stored(self, value: object) -> dict[str, Any]:
        """A value's fields, by key. There are none for None."""
        if value is None:
            return {}
        return {self.prefix + key: getattr(value, field) for key, field in self.fields.items()}

    def loaded(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """What is stored, by field."""
        return {field: stored[self.prefix + key] for key, field in self.fields.items()}


def _keys(prefix: str, names: str) -> Keys:
    """Each name is `key=field`, or one word for both."""
    pairs = (name.partition("=") for name in names.split())
    return Keys(prefix, {key: field or key for key, _, field in pairs})


# In a channel's JSON.
GEOMETRY = _keys("", "samples presamples sample_period_s")
LIMITS = _keys(
    "",
    "energy_low energy_high no_pulse_size no_pulse_rms tail_slope baseline drift_low drift_high "
    "flux_quantum signed ceiling near_miss",
)
ALIGNMENT = _keys("", "start stop polarity floor fraction earliest latest mean_delay")
CROWDING = _keys(
    "",
    "polarity quiet risen edge_lag edge_height guard transient fall memory forgotten height slope_noise "
    "baseline_variance baseline_age scatter=sigma_scale distance=usual_chi_squared nearest_gap swings "
    "lowest_tail top compression saturation hidden slow_fall slow_share slower_fall slower_share "
    "usual_warmth "
    "warmth_error shared_error",
)

# Among its arrays.
FILTER = _keys("", "norms optimal_response by_height")
SURFACE = _keys("", "patches size_knots arrival_range start=first_guess")
WEIGHTS = _keys("weights/", "projectors directions optimal baseline slope")
BY_SIZE = _keys(
    "by_size/", "energy sigma height residual_typical residual_limit peak unknown earliest latest"
)
RECOVERY = _keys(
    "recovery/",
    "starts ends tallest basis projectors constant mixing whiteners overlaps size_shift "
    "shift_doubt=shift_sigma shift_root",
)
CLASSES = "classes"
CORRECTIONS = _keys("corrections/", "tangent optimal residual")
DIAGNOSTICS = _keys(
    "diagnostics/", "noise_density fwhm_optimal scale_error coefficients spectrum gain_history"
)
