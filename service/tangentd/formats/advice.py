"""What the operator is told of drift, in the status and at the end of `apply`."""

from collections.abc import Collection, Mapping

from tangentd.formats.text import format_channels


def drift_warnings(
    tracking: bool, shifts: Mapping[int, float], outside: Collection[int], holding: Collection[int]
) -> list[str]:
    """`shifts` are in eV, by channel. A channel whose lines are followed needs no warning."""
    warnings, remedy = [], "use --track, or calibrate again"
    if tracking:
        outside, remedy = set(outside) & set(holding), "calibrate again"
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
