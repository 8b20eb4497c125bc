"""The path of a record through the service: queue, filter, hold, publish. Nothing here waits."""

import collections
import dataclasses
import logging
import math
import time
from collections.abc import Collection

import numpy as np

from tangentd.events import Flag
from tangentd.filtering.crosstalk import TRIGGER, CrosstalkCut
from tangentd.formats import dastard
from tangentd.formats.messages import LiveCounts
from tangentd.formats.status import PathStatus
from tangentd.formats.text import format_channels
from tangentd.intake.follower import Naming
from tangentd.intake.history import History
from tangentd.intake.source import BATCH, Drained
from tangentd.live_time.intervals import UNTOLD, Interval
from tangentd.monitoring.judging import bank_signs, peer_signs, pulse_signs, scale_signs
from tangentd.monitoring.wording import Sign
from tangentd.records import HEADER, Array, Geometry, Records
from tangentd.serving.accounting.counting import Counting
from tangentd.serving.accounting.health import ChannelHealth, Ledger
from tangentd.serving.accounting.status import channel_rows, live_counts, unfiltered_rows
from tangentd.serving.accounting.upstream import UpstreamLoss
from tangentd.serving.config import Config
from tangentd.serving.path.backlog import Backlog, Parcel
from tangentd.serving.path.holding import Held, Holding
from tangentd.serving.path.publisher import Publisher
from tangentd.serving.path.routing import NO_FILTER, OTHER_SHARD, LoadedBank, Routing
from tangentd.serving.path.sampling import Sampler

log = logging.getLogger(__name__)

_NO_FRAME = np.iinfo(np.int64).min // 2


def _geometry(header: Array) -> Geometry:
    return Geometry(int(header["samples"]), int(header["presamples"]), float(header["sample_period_s"]))


class Pipeline:
    def __init__(self, config: Config, bank: LoadedBank, publisher: Publisher, history: History) -> None:
        self.ledger = Ledger()
        self.counting = Counting(history)
        self._history = history
        self._lately_disabled: set[int] = set()  # at any time since the last batch
        self.backlog = Backlog(round(config.queue_mb * 2**20))
        self.unfiltered: collections.Counter[int] = collections.Counter()  # by wire index
        self.disabled = set(config.disabled_channels)
        self.frame_resets = 0
        self.group_triggers = False
        self.holding = None
        if config.crosstalk_window is not None:
            self.holding = Holding(
                CrosstalkCut(config.crosstalk_window, config.crosstalk_groups), config.crosstalk_hold_s
            )
        self._publisher = publisher
        self._shard = config.shard
        self._logged_failure = False
        self._latest: collections.deque[Array] = collections.deque(maxlen=8)  # the headers of the last drains
        self.bank = bank
        self.health = ChannelHealth(bank.engine)
        self.use(bank)

    def use(self, bank: LoadedBank) -> None:
        """Every record filtered from now on gets this bank."""
        bank.engine.inherit(self.bank.engine)
        if bank is not self.bank:
            bank = dataclasses.replace(bank, tracker=self.bank.tracker.successor(bank.tracker))
        self.bank = bank
        self.health = ChannelHealth(bank.engine, self.health)
        self.sampler = Sampler(bank.engine)
        self._routings: list[Routing] = []
        self._last_frame = np.full(len(bank.engine.numbers), _NO_FRAME)
        self.switch((), on=True)

    def switch(self, channels: tuple[int, ...], on: bool) -> None:
        self.disabled = self.disabled.difference(channels) if on else self.disabled.union(channels)
        self._lately_disabled |= self.disabled
        self.enabled = ~np.isin(self.bank.engine.numbers, list(self.disabled))

    def routing(self, names: tuple[str, ...] | None) -> Routing:
        """Queued records may still be under the names before the present ones, so two are kept."""
        for routing in self._routings:
            if routing.names is names:
                return routing
        self._routings = [Routing(self.bank, names, self._shard), *self._routings[:1]]
        return self._routings[0]

    @property
    def queued(self) -> int:
        return self.backlog.count + (self.holding.count if self.holding else 0)

    @property
    def waiting_since(self) -> float:
        """When the oldest record that is not yet published came."""
        queued = self.backlog.oldest
        return min(queued.arrived if queued else math.inf, self.holding.since if self.holding else math.inf)

    def mismatches(self, bank: LoadedBank, names: tuple[str, ...] | None) -> list[str]:
        """What of the live stream another bank would not filter."""
        warnings = []
        live = self.health.counting()
        if 2 * len(lacking := set(live).difference(bank.stored_indices)) > len(live):
            warnings.append(
                f"bank {bank.id} has no filter for {len(lacking)} of the {len(live)} channels that are "
                f"counting ({format_channels(lacking)}): their records are rejected"
            )
        headers = np.concatenate([np.empty(0, HEADER), *self._latest])
        slots = Routing(bank, names, self._shard).slot_of.take(headers["index"])
        headers = headers[slots >= 0]
        slots = slots[slots >= 0]
        if 2 * np.count_nonzero(bank.engine.fits(slots, headers)) < len(slots):
            warnings.append(
                f"bank {bank.id} does not fit the live records, which are rejected: they have "
                f"{_geometry(headers[headers['samples'].argmax()])}"
            )
        return warnings

    def receive(self, drained: Drained, now: float, naming: Naming, state: str) -> Records:
        records, faults = dastard.parse_records(drained.headers, drained.payloads, drained.payload_bytes)
        self.ledger.received += drained.messages
        self.ledger.last_received = now
        self.ledger.reject(faults | drained.faults)
        if len(records):
            self._latest.append(records.headers)
            self._history.hear_records(now, int(records.headers["time_ns"].max()))
            for lost in self.backlog.add(Parcel(records, now, naming, state)):
                self.ledger.drop(len(lost))
                self._lose(lost.headers)
                self.health.count(
                    self.health.dropped, self.routing(naming.names).slot_of.take(lost.headers["index"])
                )
        return records

    def receive_summaries(self, drained: Drained, naming: Naming) -> None:
        """Other shards' pulses, for the cross-talk cut."""
        summaries = drained.headers.reshape(-1).view(dastard.SUMMARY)
        routing = self.routing(naming.names)
        # An rms of exactly zero was never measured, so it does not show that there is no pulse.
        quiet = (summaries["rms"] > 0) & (summaries["rms"] < routing.no_pulse_rms.take(summaries["index"]))
        pulses = summaries[(routing.slot_of.take(summaries["index"]) == OTHER_SHARD) & ~quiet]
        triggers = np.empty(len(pulses), TRIGGER)
        triggers["channel"] = routing.foreign_number.take(pulses["index"])
        triggers["frame"] = pulses["frame"]
        if self.holding:
            self.holding.notice(triggers)

    def filter_batch(self) -> None:
        parcel = self.backlog.take(BATCH)
        records, slots = self._screen(parcel)
        if not len(records):
            return
        self.bank.engine.duplicates.same_frame = self.group_triggers
        try:
            events, remarks = self.bank.engine.filter(slots, records)
            if parcel.naming.doubtful:
                events["flags"] |= Flag.UNCONFIRMED_CHANNEL.value
            self.bank.tracker.follow(slots, events)
        except Exception:
            if not self._logged_failure:
                log.exception("filtering failed; please report this")
            self._logged_failure = True
            self.ledger.reject({"internal_error": len(records)})
            self._lose(records.headers)
            return
        self._watch_frames(slots, events["frame"])
        self.health.observe(slots, events, remarks)
        self.sampler.offer(slots, records, events, remarks, parcel.arrived)
        intervals = self._intervals(events, parcel)
        states, which = self._history.states(parcel.arrived, parcel.state, events["time_ns"])
        for number in range(which.min(), which.max() + 1):
            own = events if which.min() == which.max() else events[which == number]
            for batch in self._publisher.number(own, self.bank.id, states[number]):
                held = Held(dataclasses.replace(batch, intervals=intervals), parcel.arrived, parcel.spread_s)
                (self.holding.hold if self.holding else self._send)(held)
                intervals = ()

    def _intervals(self, events: Array, parcel: Parcel) -> tuple[Interval, ...]:
        """When the channels were counting, up to these events."""
        engine = self.bank.engine
        index_of = self.routing(parcel.naming.names).index_of
        switched, self._lately_disabled = self._lately_disabled, set(self.disabled)

        def off(untriggered: Collection[int]) -> tuple[int, ...]:
            if not (switched or untriggered or len(index_of) < len(engine.numbers)):
                return ()
            numbers = engine.numbers.tolist()
            return tuple(
                n for n in numbers if n in switched or n not in index_of or index_of[n] in untriggered
            )

        usual = int(engine.samples.argmax())
        modes = self.health.told_modes
        like = Interval(
            0,
            0,
            0,
            frame_s=float(engine.period_s[usual]),
            record_s=float(engine.period_s[usual] * engine.samples[usual]),
            after=float(1 - engine.presamples[usual] / engine.samples[usual]),
            mode=int(modes.max()) if np.isin(modes, (UNTOLD, modes.max())).all() else UNTOLD,
        )
        return tuple(self.counting.advance(events, parcel.arrived + parcel.spread_s, parcel.state, like, off))

    def _lose(self, headers: Array) -> None:
        if len(headers):
            self.counting.lose(int(headers["time_ns"].min()), int(headers["time_ns"].max()), len(headers))

    def _screen(self, parcel: Parcel) -> tuple[Records, Array]:
        """The records that can be filtered, and their slots. The rest are counted by reason."""
        slot_of = self.routing(parcel.naming.names).slot_of
        headers = parcel.records.headers
        slots = slot_of.take(headers["index"])
        usable = np.maximum(slots, 0)
        checks = {
            "no_filter": slots != NO_FILTER,
            "other_shard": slots != OTHER_SHARD,
            "disabled": self.enabled.take(usable),
            # One received under a bank of shorter records was cut short.
            "geometry": self.bank.engine.fits(usable, headers)
            & (headers["samples"] <= parcel.records.samples.shape[1]),
        }
        faults: dict[str, int] = {}
        records = parcel.records.passing(checks, faults)
        if not faults:
            return records, slots
        self.unfiltered.update(headers["index"][slots == NO_FILTER].tolist())
        self.health.count(self.health.rejected, slots[~(checks["disabled"] & checks["geometry"])])
        self._lose(headers[(slots >= 0) & checks["disabled"] & ~checks["geometry"]])
        for reason, count in faults.items():
            example = headers[np.argmin(checks[reason] | (reason == "geometry") & (slots < 0))]
            self.ledger.reject({reason: count}, f", as at index {example['index']} with {_geometry(example)}")
        return records, slot_of.take(records.headers["index"])

    def _watch_frames(self, slots: Array, frames: Array) -> None:
        """A channel's frames stepping far back means a new count, whose frames must not meet the old ones."""
        frames = np.maximum(frames, _NO_FRAME)
        if (frames + 0.5 * self.bank.frames_per_s < self._last_frame.take(slots)).any():
            self.frame_resets += 1
            self._last_frame[:] = _NO_FRAME
            self.flush()
        self._last_frame[slots] = frames

    def release(self, now: float, complete_until: float) -> None:
        if self.holding:
            waiting = self.backlog.oldest
            self._send_held(
                self.holding.release(now, min(complete_until, waiting.arrived if waiting else now))
            )

    def flush(self) -> None:
        if self.holding:
            self._send_held(self.holding.flush(time.monotonic()))

    def _send_held(self, ready: list[Held]) -> None:
        for held in ready:
            self._send(held)

    def _send(self, held: Held) -> None:
        batch, arrived, spread_s = held
        self._publisher.send(batch, time.monotonic() - arrived - spread_s)
        self.health.published(batch.events)
        self.ledger.publish(len(batch.events), arrived)

    def live_counts(self, names: tuple[str, ...] | None, upstream: UpstreamLoss) -> LiveCounts:
        return live_counts(self.health, self.routing(names).index_of, upstream)

    def signs(self) -> list[Sign]:
        """What is the matter with the channels and their bank."""
        bank = self.bank
        self.health.fold()
        return [
            *pulse_signs(bank.engine.numbers, self.health.symptoms.verdicts()),
            *peer_signs(bank.engine.numbers, self.health.peers, self.enabled),
            *scale_signs(bank.engine.numbers, bank.tracker.report(), bank.tracker.corrects),
            *self.counting.signs(time.monotonic()),
            *bank_signs(bank.doubts, bank.kept),
        ]

    def status(self, names: tuple[str, ...] | None, upstream: UpstreamLoss) -> PathStatus:
        ledger = self.ledger
        channels, lost, live = channel_rows(
            self.health,
            self.routing(names).index_of,
            self.enabled,
            self.bank.doubts,
            upstream,
            self.bank.tracker.report(),
        )
        return {
            "records": {
                "received": ledger.received,
                "published": ledger.published,
                "rejected": ledger.rejected.total(),
                "dropped": ledger.dropped,
                "queued": self.queued,
            },
            "rejected": dict(ledger.rejected),
            "flags": dict(self.health.flags),
            "tracking": self.bank.tracker.corrects,
            "not_recalibrated": self.bank.kept,
            "grades": self.health.grades.tolist(),
            "live_fraction": live.fraction,
            "queue": {"bytes": self.backlog.bytes, "limit_bytes": self.backlog.limit_bytes},
            "rates": ledger.rates(time.monotonic()),
            "latency_ms": ledger.latency_ms(),
            "upstream": lost,
            "crosstalk": self.holding.status() if self.holding else None,
            "channels": channels,
            "unfiltered": unfiltered_rows(self.unfiltered, names or ()),
        }
