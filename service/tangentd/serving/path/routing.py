"""Which wire index gets which filter, and so what to subscribe to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tangentd.bank import Bank
from tangentd.errors import TangentdError
from tangentd.filtering.engine import Engine
from tangentd.formats import dastard
from tangentd.formats.bankfile import bank_for_engine
from tangentd.formats.linefile import catalogue_of, read_catalogue
from tangentd.intake.source import WATCHED_INDICES
from tangentd.monitoring.judging import doubts_of, not_recalibrated
from tangentd.serving.config import Config
from tangentd.tracking.lines import parse_choice
from tangentd.tracking.tracker import Tracker

NO_FILTER = -1
OTHER_SHARD = -2


@dataclass(frozen=True)
class LoadedBank:
    """A bank as one shard runs it."""

    id: str
    path: Path
    engine: Engine
    tracker: Tracker
    stored_indices: dict[int, int | None]  # these two cover every shard's channels
    no_pulse_rms: dict[int, float]
    doubts: dict[int, list[str]]  # of this shard's channels that have any
    failed: list[int]  # of this shard
    kept: list[int]  # those whose last calibration failed, and that have the filter from before it
    record_bytes: int
    frames_per_s: float


def load(path: Path, config: Config, pause: Callable[[], object] = lambda: None) -> LoadedBank:
    with bank_for_engine(path, pause) as bank:
        return _share_of(bank, path, config, pause)


def _share_of(bank: Bank, path: Path, config: Config, pause: Callable[[], object]) -> LoadedBank:
    """Channels are dealt out in order. Failed ones are dealt too, so that mending one moves no other."""
    shard = config.shard
    share = sorted({*bank.channels, *bank.failed})[shard[0] :: shard[1]]
    own = [bank.channels[number] for number in share if number in bank.channels]
    if not own:
        raise TangentdError(
            f"shard {shard[0]}/{shard[1]} gets none of the {len(bank.channels)} channels in {path}"
        )
    catalogue = read_catalogue(config.line_files) if config.line_files else catalogue_of(bank.provenance)
    return LoadedBank(
        id=bank.id,
        path=path,
        engine=Engine(own, pause),
        tracker=Tracker(own, parse_choice(config.track, catalogue), catalogue),
        failed=[number for number in share if number not in bank.channels],
        kept=not_recalibrated(bank, own),
        stored_indices={number: channel.index for number, channel in bank.channels.items()},
        no_pulse_rms={number: channel.limits.no_pulse_rms for number, channel in bank.channels.items()},
        doubts=doubts_of(own),
        record_bytes=2 * max(channel.geometry.samples for channel in own),
        frames_per_s=1 / min(channel.geometry.sample_period_s for channel in own),
    )


class Routing:
    """A bank under one set of channel names, or under its stored indices if there are no names."""

    def __init__(self, bank: LoadedBank, names: Sequence[str] | None, shard: tuple[int, int]) -> None:
        self.bank = bank
        self.names = names
        self._shard = shard
        located = (
            dastard.assumed_indices(bank.stored_indices) if names is None else dastard.named_indices(names)
        )
        slots = {number: slot for slot, number in enumerate(bank.engine.numbers.tolist())}
        self.index_of = {number: index for number, index in located.items() if number in slots}
        self.foreign = {
            index: n for n, index in located.items() if n in bank.stored_indices and n not in slots
        }
        self.slot_of = np.full(dastard.INDICES, NO_FILTER, np.intp)
        self.slot_of[list(self.index_of.values())] = [slots[number] for number in self.index_of]
        self.slot_of[list(self.foreign)] = OTHER_SHARD
        self.foreign_number = np.zeros(dastard.INDICES, np.uint32)
        self.no_pulse_rms = np.zeros(dastard.INDICES, np.float32)
        self.foreign_number[list(self.foreign)] = list(self.foreign.values())
        self.no_pulse_rms[list(self.foreign)] = [
            bank.no_pulse_rms[number] for number in self.foreign.values()
        ]

    def prefixes(self) -> dict[int, bytes]:
        """Our channels' records, and our share of those with no filter, so that they can be counted."""
        names = self.names or ()
        prefixes = {}
        for index in range(self._shard[0], max(WATCHED_INDICES, len(names)), self._shard[1]):
            name = names[index] if index < len(names) else ""
            if index not in self.foreign:
                prefixes[index] = dastard.prefix(index, unsigned_only=not name.startswith("chan"))
        return prefixes | {index: dastard.prefix(index) for index in self.index_of.values()}
