"""A calibration run made ready: its lone pulses, brought together in time and to the gain at its end."""

import collections
import itertools
from collections.abc import Iterator

import numpy as np

from tangentd.arrays import Ints, Samples
from tangentd.building import inputs
from tangentd.building.settings import Settings
from tangentd.calibration.history import WIDEST_CHANGE, find_stretches
from tangentd.errors import BuildError
from tangentd.filtering.onsets import Aligner, delay
from tangentd.formats.off import OffFile
from tangentd.pulse_model.alignment import choose_alignment
from tangentd.pulse_model.pulses import MIN_PULSES, Pulses, unwrap
from tangentd.pulse_model.screening import Fault, learn_screen
from tangentd.records import fold
from tangentd.robust import circular_level

_CROWDED = 0.5  # of the time to settle
_BEAM_STEP_SHARE = 0.3  # of the least step between listed energies
_CAUSES = {
    Fault.CLIPPED: "are clipped or wrapped",
    Fault.NO_PULSE: "hold no pulse",
    Fault.SECOND_PULSE: "hold a second pulse",
    Fault.TAIL: "lie on an earlier pulse's tail",
    Fault.FLUX_SLIP: "slip by a flux quantum",
}


def gain_reach(settings: Settings) -> float:
    """A beam that is stepped from one listed energy to the next must not pass for a change of gain."""
    bare = [
        line.energy for line in settings.lines if not (line.components or settings.catalogue.lookalike(line))
    ]
    return min(WIDEST_CHANGE, _BEAM_STEP_SHARE * float(np.diff(np.log(bare)).min(initial=1)))


class Prepared:
    def __init__(self, files: inputs.ChannelFiles, settings: Settings) -> None:
        self.run = inputs.Series(files.pulses, files.states, settings.states)
        sample = self.run.model_sample()
        whole = sample if sample.whole.all() else sample.of(sample.whole)
        inputs.check_pulses(self.run, whole.samples, files.noise)
        self.screen = learn_screen(whole.samples, whole.gaps, settings.flux_quantum)
        self.faults: collections.Counter[Fault] = collections.Counter()
        faults = self._judge(sample)
        self._sampled = sample.places
        self.lone = sample.of(faults == Fault.NONE)
        self.places = self.lone.places
        self._raw = self.lone.samples
        self.crowded = sample.of((faults == Fault.TAIL) | (faults == Fault.SECOND_PULSE))
        if len(self.places) < MIN_PULSES:
            raise BuildError(f"too few pulses: {self.spoilt()}, and {MIN_PULSES} clean ones are needed")
        shape = self.screen.outline
        self.whole_records = not isinstance(self.run.file, OffFile)
        self.alignment = choose_alignment(self._raw, shape) if self.whole_records else None
        levels = unwrap(self._raw)
        mean = levels[:, : shape.quiet].mean(axis=1)
        levels -= mean[:, None]
        if self.alignment:
            rows = np.arange(len(levels))
            delay(levels, Aligner([self.alignment]).delays(0 * rows, self._raw, rows)[0])
        onset = shape.onset + (round(self.alignment.mean_delay) - 1 if self.alignment else 0)
        self.pulses = Pulses(levels, mean + self._raw[:, 0], shape.quiet, onset, shape.polarity)
        baseline = self.pulses.baseline.astype(float)
        quantum = settings.flux_quantum
        drift = fold(baseline - circular_level(baseline, quantum), quantum) if settings.drift else None
        self.stretches = find_stretches(
            self.places, np.log(self.pulses.rms(levels)), gain_reach(settings), drift
        )
        levels *= np.exp(-self.stretches.log_gain_at(self.places), dtype=np.float32)[:, None]

    def _judge(self, piece: inputs.Piece) -> Ints:
        faults = np.where(piece.real[:, 0] > 0, Fault.TAIL, Fault.SECOND_PULSE)
        whole = piece.whole
        faults[whole] = self.screen.faults(piece.samples[whole], piece.gaps[whole])
        self.faults.update(map(Fault, faults.tolist()))
        return faults

    def _lone(self, piece: inputs.Piece) -> tuple[Ints, Samples]:
        lone = self._judge(piece) == Fault.NONE
        return piece.places[lone], piece.samples[lone]

    def spoilt(self) -> str:
        """In words, what was wrong with the records screened so far."""
        causes = [f"{count} {_CAUSES[fault]}" for fault, count in self.faults.most_common() if fault]
        return f"of {self.faults.total()} records, {', '.join(causes) or 'none is spoilt'}"

    def too_crowded(self) -> str | None:
        """Words for a run in which even the loneliest pulses lie on tails."""
        settled = self.screen.outline.settled
        if not 0 < self.screen.gaps[0] < _CROWDED * settled:
            return None
        settled_s = settled * self.run.geometry.sample_period_s
        return (
            f"its pulses take about {1e3 * settled_s:.2g} ms to settle, so nearly all lie on tails, which "
            "blur "
            f"the lines: calibrate at under {1 / settled_s:.0f} photons/s"
        )

    def lone_records(self) -> Iterator[tuple[Ints, Samples]]:
        """Places and uint16 samples, at the final gain. Those of `pulses` come first, as one piece."""
        for places, raw in itertools.chain(
            [(self.places, self._raw)], map(self._lone, self.run.others(self._sampled))
        ):
            if self.stretches.steps:
                shape = self.screen.outline
                change = (
                    shape.polarity * np.expm1(-self.stretches.log_gain_at(places), dtype=np.float32)[:, None]
                )
                raw = raw + np.rint(change * shape.upright(raw)).astype(np.int16).view(np.uint16)
            yield places, raw
