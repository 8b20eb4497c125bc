"""What the operator is told of drift and of misfits, in the status and at the end of `apply`."""

from collections.abc import Collection, Mapping

from tangentd.formats.text import format_channels


def drift_warnings(
    tracking: bool, shifts: Mapping[int, float], outside: Collection[int], holding: Collection[int]
) -> list[str]:
    """`shifts` are in eV, by channel. A channel whose lines are followed needs no warning."""
    warnings = []
    remedy = "use --track, or calibrate again"
    if tracking:
        outside = set(outside) & set(holding)
        remedy = "calibrate again"
    elif shifts:
        warnings.append(
            f"calibration lines have moved by up to {max(shifts.values(), key=abs):+.1f} eV on channels "
            f"{format_channels(shifts)}: {remedy}"
        )
    if outside:
        warnings.append(
            f"the baseline has left the range that the bank saw on channels {format_channels(outside)}, "
            f"so their gain may be off: {remedy}"
        )
    if holding:
        warnings.append(f"no tracked line is seen on channels {format_channels(holding)}: their gain is held")
    return warnings


def misfit_warnings(
    stale: Collection[int],
    piled_up: Collection[int],
    moved: Mapping[int, int],
    gain_errors: Mapping[int, float],
) -> list[str]:
    """Each is by channel, and holds only those that it applies to."""
    warnings = []
    if stale:
        warnings.append(
            f"the bank looks stale for channels {format_channels(stale)}: residuals are well above the "
            "build's; rebuild it"
        )
    if piled_up:
        warnings.append(
            f"over half of the pulses on channels {format_channels(piled_up)} are lost to pile-up: lower "
            "the rate, or calibrate at this rate"
        )
    if moved:
        warnings.append(
            f"the trigger has moved on channels {format_channels(moved)}: pulses come "
            f"{'later' if sum(moved.values()) > 0 else 'earlier'} in their records than the bank's did. "
            "Lone ones are moved back, but restore the trigger's settings, or build again"
        )
    if gain_errors:
        warnings.append(
            f"the gain has changed on channels {format_channels(gain_errors)}, by about "
            f"{max(gain_errors.values(), key=abs):+.1%} as the pulses' shapes show, and they are flagged: "
            "calibrate again"
        )
    return warnings
