"""Why an event has its flags, in words."""

from tangentd.events import CUT_SHORT, GRADES, ON_TAIL, Flag

_REASONS = {
    Flag.NO_PULSE: "It holds no pulse: the trigger fired on noise, or by itself.",
    Flag.FLUX_SLIP: "Its level jumps by whole flux quanta: the readout lost its lock.",
    Flag.CLIPPED: "Its top is cut off: the pulse is too tall for the readout.",
    Flag.GAIN_CHANGED: "The channel's gain has changed since it was calibrated.",
    Flag.TAIL: "It lies on a tail that the bank cannot vouch for, or lacks its first samples.",
    Flag.PILEUP: "Another pulse is too near to it.",
    Flag.MISTIMED: "It starts at a place in its record that the bank never saw.",
    Flag.OUT_OF_RANGE: "Its energy is outside the calibrated range.",
    Flag.CROSSTALK: "A neighbouring channel had a pulse at the same time.",
    Flag.DUPLICATE: "An earlier record is of the same photon.",
    Flag.UNCONFIRMED_CHANNEL: "Dastard has restarted, and has not said which channel this is.",
    Flag.UNFILTERED: "The bank has no filter for it.",
    Flag.DEGRADED: "Its energy is right, but another pulse has made it less sharp.",
}
_MISFIT = (
    "It does not have the model's shape: a second pulse may be on its rise, or the channel may be noisy."
)
_ALONE = Flag.NO_PULSE | Flag.FLUX_SLIP | Flag.CLIPPED  # any other flag merely follows from these


def chief_flag(flags: int) -> Flag:
    return next((flag for flag in _REASONS if flags & flag), Flag(0))


def reason(flags: int, grade: int) -> str:
    if not flags:
        return (
            f"It is a good event: {'a lone pulse' if not grade else GRADES[grade & (ON_TAIL | CUT_SHORT)]}."
        )
    chief = chief_flag(flags)
    words = _REASONS | ({} if grade else {Flag.PILEUP: _MISFIT})
    return " ".join(text for flag, text in words.items() if flag & (chief if chief in _ALONE else flags))
