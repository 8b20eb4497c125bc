"""What is the matter with some channels, from their latest pulses and from their bank."""

from collections.abc import Mapping, Sequence

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import Bank, ChannelFilter
from tangentd.conditions import format_time
from tangentd.live_time.table import Caveats
from tangentd.monitoring.array_watch import ArrayWatch
from tangentd.monitoring.peers import FLAG_NAMES, Oddities
from tangentd.monitoring.symptoms import Verdicts
from tangentd.monitoring.wording import Sign
from tangentd.tracking.tracker import Report


def _where(kind: str, numbers: Ints, mask: Mask, detail: object = None) -> list[Sign]:
    return [Sign(kind, numbers[mask].tolist(), detail)] if mask.any() else []


def _worst(kind: str, numbers: Ints, figures: Floats) -> list[Sign]:
    """For figures that are 0 where nothing is the matter."""
    return _where(kind, numbers, figures != 0, float(figures[np.abs(figures).argmax()]))


def pulse_signs(numbers: Ints, verdicts: Verdicts) -> list[Sign]:
    """`numbers` are the channels of the verdicts' slots."""
    direction = "later" if verdicts.trigger_moved.sum() > 0 else "earlier"
    return [
        *_where("bank_stale", numbers, verdicts.stale),
        *_where("pile_up", numbers, verdicts.piled_up),
        *_where("records_too_short", numbers, verdicts.too_short),
        *_where("tails_disagree", numbers, verdicts.tails_disagree),
        *_where("trigger_moved", numbers, verdicts.trigger_moved != 0, direction),
        *_worst("gain_changed", numbers, verdicts.gain_error),
    ]


def peer_signs(numbers: Ints, watch: ArrayWatch, enabled: Mask) -> list[Sign]:
    odd = Oddities._make((mask.T & enabled).T for mask in watch.odd)
    shift, fwhm = watch.placing
    flags = ", ".join(np.array(FLAG_NAMES)[odd.flagged.any(axis=0)]).replace("_", " ")
    widths = np.where(odd.wide, fwhm / np.nanmedian(fwhm), 0) if odd.wide.any() else np.zeros(len(fwhm))
    return [
        *_worst("channels_misaligned", numbers, np.where(odd.misaligned, shift, 0)),
        *_worst("channels_wide", numbers, widths),
        *_where("channels_dim", numbers, odd.dim),
        *_where("channels_flagged", numbers, odd.flagged.sum(axis=1) > 0, flags),
    ]


def shift_signs(numbers: Ints, shift: Floats, over_fwhm: Mask) -> list[Sign]:
    """For a scale that is off by `shift` eV, and is not being corrected."""
    return [
        *_worst("lines_moved", numbers, shift * ~over_fwhm),
        *_worst("scale_wrong", numbers, shift * over_fwhm),
    ]


def unsure_signs(numbers: Ints, shift: Floats) -> list[Sign]:
    return _worst("scale_unsure", numbers, shift)


def scale_signs(numbers: Ints, report: Report, tracking: bool, live: bool = True) -> list[Sign]:
    """A channel whose lines are followed needs no warning. Unless `live`, shifts are judged in hindsight."""
    signs = []
    if live:
        signs += unsure_signs(numbers, report.unsure_shift)
        signs += _where("gain_unknown", numbers, report.gain_unknown)
        signs += _worst("gain_jumped", numbers, report.gain_jump)
    if tracking:
        signs += _where(
            "baseline_outside", numbers, report.baseline_outside & report.holding, "calibrate again"
        )
        return signs + _where("gain_held", numbers, report.holding)
    if live:
        signs += shift_signs(numbers, report.line_shift, report.scale_wrong)
    return signs + _where(
        "baseline_outside", numbers, report.baseline_outside, "use --track, or calibrate again"
    )


def doubts_of(channels: Sequence[ChannelFilter]) -> dict[int, list[str]]:
    """The build's doubts, for the channels that have any."""
    return {c.channel: list(map(str, texts)) for c in channels if (texts := c.summary.get("doubts"))}


def not_recalibrated(bank: Bank, channels: Sequence[ChannelFilter]) -> list[int]:
    """Those whose last calibration failed, and that have the filter from before it."""
    return [c.channel for c in channels if str(c.channel) in bank.provenance.get("not_rebuilt", ())]


def bank_signs(doubts: Mapping[int, Sequence[str]], kept: Sequence[int]) -> list[Sign]:
    signs = [Sign("not_recalibrated", kept)] if kept else []
    if doubts:
        first = min(doubts)
        signs.append(Sign("bank_doubted", list(doubts), (first, doubts[first][0])))
    return signs


def live_time_signs(caveats: Caveats) -> list[Sign]:
    signs = [Sign("channels_stopped", caveats.stopped)] * bool(caveats.stopped)
    if caveats.silences:
        start_ns, longest_s = max(caveats.silences, key=lambda silence: silence[1])
        total_s = sum(length_s for _, length_s in caveats.silences)
        others = f", and for {total_s - longest_s:.0f} s at other times" * (len(caveats.silences) > 1)
        signs.append(Sign("long_silence", detail=(longest_s, format_time(start_ns), others)))
    return signs + [Sign("live_time_unsure")] * caveats.unsure
