"""A calibration run's crowded records, made ready by the fitter."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import EDGE_BLOCK, ChannelFilter, Crowding
from tangentd.building.inputs import Piece
from tangentd.building.preparation import Prepared
from tangentd.calibration.procedure import Calibration
from tangentd.filtering.fitting import Fitter
from tangentd.filtering.pileup.recovery import Crowded, Past
from tangentd.filtering.pileup.stitching import Stitched
from tangentd.filtering.pileup.warmth import Warm

_MOST_SAMPLES = 8 << 20
_SWING_FALLS = 0.15  # over which a swing is measured: within the shortest window


class TailRecords(NamedTuple):
    """Records that may lie on tails, at the run's final gain."""

    crowded: Crowded
    levels: Floats  # (n, N), upward from each record's zero
    steadying: Floats  # (n,): the gain that refers each energy to the run's end
    warmth: Floats  # (n,): in raw units


def tail_records(
    channel: ChannelFilter, prepared: Prepared, calibration: Calibration, warm: Warm, piece: Piece
) -> TailRecords:
    """`warm` is for each of the run's records. The baselines are those of the lone pulses around each."""
    assert channel.crowding
    polarity = channel.crowding.polarity
    piece = piece.of(slice(None, None, -(-piece.samples.size // _MOST_SAMPLES) or 1))
    zeros = np.zeros(len(piece.places), np.intp)
    stitched = Stitched.whole(piece.samples.copy())._replace(
        first=piece.real[:, 0], last=piece.real[:, 1], short=~piece.whole, gap=piece.gaps[:, 0]
    )
    around = np.searchsorted(prepared.places, piece.places)[:, None] + np.arange(-2, 3)
    cold = prepared.pulses.baseline - polarity * warm.level[prepared.places]
    baseline = np.median(cold.take(around, mode="clip"), axis=1)
    past = Past._make([*np.take(warm, piece.places, axis=1), baseline, np.zeros(len(baseline))])
    fitter = Fitter([channel])
    crowded = fitter.recoverer.prepare(fitter.kernel, fitter.batch(zeros, zeros > 0, stitched), past)
    levels = crowded.levels.whole()
    if prepared.stretches.steps:
        gain = np.exp(-prepared.stretches.log_gain_at(piece.places), dtype=np.float32)
        crowded.levels.samples[:] += np.rint((gain - 1)[:, None] * levels).astype(np.int16).view(np.uint16)
        crowded.prior.offset[:] *= gain
        levels *= gain[:, None]
    levels *= np.float32(polarity)
    return TailRecords(crowded, levels, np.exp(-calibration.gain.log_gain_at(piece.places)), past.warmth)


def measured_state(levels: Floats, rules: Crowding[float]) -> tuple[Floats, Floats]:
    """The tail and the swing, straight from the presamples of records (n, N) less their baselines."""
    onset = int(rules.quiet) - EDGE_BLOCK
    back = int(np.clip(_SWING_FALLS * rules.fall, EDGE_BLOCK, onset))
    now, then = (levels[:, at : at + EDGE_BLOCK].mean(axis=1) / rules.height for at in (onset, onset - back))
    return now, (then - now) / np.expm1(back / rules.fall) - now
