"""A calibration run's crowded records, made ready as the engine would make them."""

from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import EDGE_BLOCK, ChannelFilter, Crowding
from tangentd.building.inputs import Piece
from tangentd.building.preparation import Prepared
from tangentd.building.slow_tails import each_record
from tangentd.calibration.procedure import Calibration
from tangentd.filtering import cuts
from tangentd.filtering.onsets import Aligner, delay
from tangentd.filtering.pileup.crowded import delayed_span, past_of
from tangentd.filtering.pileup.edges import Edges, find_edges
from tangentd.filtering.pileup.recovery import upward
from tangentd.filtering.pileup.warmth import Warm
from tangentd.filtering.pileup.windows import (
    Prior,
)
from tangentd.records import fold

_MOST_SAMPLES = 8 << 20
_SWING_FALLS = 0.15  # over which a swing is measured: within the shortest window


class TailRecords(NamedTuple):
    """Records that may lie on tails, at the run's final gain."""

    levels: Floats  # (n, N), upward
    edges: Edges
    prior: Prior
    baseline: Floats  # (n,): of the lone pulses around each
    steadying: Floats  # (n,): the gain that refers each energy to the run's end
    gap: Floats  # (n,): since the last trigger
    warmth: Floats  # (n,): in raw units
    older: Floats  # (n,): its older part, in units of the tallest pulse


def tail_records(
    channel: ChannelFilter, prepared: Prepared, calibration: Calibration, warm: Warm, piece: Piece
) -> TailRecords:
    """`warm` is for each of the run's records."""
    warmth = warm.level
    rules = channel.crowding
    assert rules
    piece = piece.of(slice(None, None, -(-piece.samples.size // _MOST_SAMPLES) or 1))
    raw = piece.samples.copy()
    count, length = raw.shape
    each = each_record(rules, count)
    by, _ = Aligner([channel.alignment]).delays(np.zeros(count, np.intp), raw, np.arange(count))
    delay(raw, by)
    levels, reference = upward(raw, each)
    first, last = delayed_span(piece.real[:, 0], piece.real[:, 1], by, length)
    edges = find_edges(levels, first + (piece.real[:, 0] > 0) * rules.transient, last, each)
    around = np.searchsorted(prepared.places, piece.places)[:, None] + np.arange(-2, 3)
    cold = prepared.pulses.baseline - rules.polarity * warmth[prepared.places]
    baseline = np.median(cold.take(around, mode="clip"), axis=1) + rules.polarity * warmth[piece.places]
    gain = np.exp(-prepared.stretches.log_gain_at(piece.places)).astype(np.float32)
    offset = gain * rules.polarity * fold(baseline - reference, cuts.SAMPLE_RANGE)
    slope = rules.polarity * levels @ channel.weights.slope
    past = past_of(piece.gaps[:, 0], piece.real[:, 0], slope, warmth[piece.places], each)
    return TailRecords(
        levels=levels * gain[:, None],
        edges=edges,
        prior=Prior(
            offset,
            1 / (rules.baseline_variance + (rules.warmth_error * warm.unsure[piece.places]) ** 2),
            past.tail_weight * ~edges.earlier,
            (warmth[piece.places] - rules.usual_warmth) / rules.height,
        ),
        gap=piece.gaps[:, 0],
        warmth=warmth[piece.places],
        older=warm.older[piece.places] / rules.height,
        baseline=baseline,
        steadying=np.exp(-calibration.gain.log_gain_at(piece.places)),
    )


def measured_state(levels: Floats, rules: Crowding[float]) -> tuple[Floats, Floats]:
    """The tail and the swing, straight from the presamples of records (n, N) less their baselines."""
    onset = int(rules.quiet) - EDGE_BLOCK
    back = int(np.clip(_SWING_FALLS * rules.fall, EDGE_BLOCK, onset))
    now, then = (levels[:, at : at + EDGE_BLOCK].mean(axis=1) / rules.height for at in (onset, onset - back))
    return now, (then - now) / np.expm1(back / rules.fall) - now
