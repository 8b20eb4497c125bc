"""The service's accounts: where every record went, and how each channel is doing."""

import collections
import logging
import math
import time
from typing import Any

import numpy as np

from tangentd.events import GRADES, count_flags, count_grades
from tangentd.filtering.engine import Engine
from tangentd.live_time.dead_time import Mode
from tangentd.live_time.running import PhotonCounter
from tangentd.monitoring.array_watch import ArrayWatch
from tangentd.monitoring.peers import FLAG_NAMES
from tangentd.monitoring.symptoms import MEMORY_PULSES, Symptoms
from tangentd.monitoring.wording import REASONS, Sign
from tangentd.records import Array
from tangentd.transport.throttle import Throttle

log = logging.getLogger(__name__)

_UNWANTED = ("no_filter", "other_shard", "disabled")
_WINDOW_S = 10.0
_MISSED_EVENTS = 25
_FOLD_EVENTS = 20_000
_WATCHED = ("flags", "baseline", "grade", "energy", "energy_sigma")


class Ledger:
    """received = published + rejected + dropped + queued, where the service knows what is queued."""

    def __init__(self) -> None:
        self.received = self.published = self.dropped = self.cuts = 0
        self.rejected: collections.Counter[str] = collections.Counter()
        self.last_received: float | None = None
        self.last_trouble: dict[str, float] = {}
        self._latencies: collections.deque[tuple[float, float, int]] = collections.deque(maxlen=20_000)
        self._totals = collections.deque([(time.monotonic(), 0, 0)], maxlen=6)
        self._throttle = Throttle(log)

    @property
    def lost(self) -> int:
        """Records that should have become events, and did not; a cut connection counts as one."""
        return (
            self.dropped
            + self.cuts
            + sum(n for reason, n in self.rejected.items() if reason not in _UNWANTED)
        )

    def reject(self, faults: dict[str, int], detail: str = "") -> None:
        for reason, count in faults.items():
            if count:
                self.rejected[reason] += count
                if reason != "disabled":
                    self.last_trouble[reason] = time.monotonic()
                    self._throttle.warn(reason, count, f"rejected records: {REASONS[reason]}{detail}")

    def drop(self, count: int) -> None:
        self.dropped += count
        self.last_trouble["dropped"] = time.monotonic()
        self._throttle.warn(
            "dropped", count, "overloaded: the queue is full, and its oldest records are dropped"
        )

    def cut(self, count: int) -> None:
        self.cuts += count
        self.last_trouble["cut"] = time.monotonic()
        self._throttle.warn("cut", count, Sign("connection_cut").text)

    def publish(self, count: int, arrived: float) -> None:
        now = time.monotonic()
        self.published += count
        self._latencies.append((now, now - arrived, count))

    def tick(self, now: float) -> None:
        self._totals.append((now, self.received, self.published))
        while self._latencies and now - self._latencies[0][0] > _WINDOW_S:
            self._latencies.popleft()

    def rates(self, now: float) -> dict[str, float]:
        then, received, published = self._totals[0]
        elapsed = max(now - then, 1.0)
        return {
            "received": (self.received - received) / elapsed,
            "published": (self.published - published) / elapsed,
        }

    def latency_ms(self) -> dict[str, float | None]:
        """Over the last seconds. Each event is given the wait of the oldest record in its batch."""
        shares = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
        if not self._latencies:
            return dict.fromkeys(shares)
        _, waits, counts = np.array(self._latencies).T
        values = np.quantile(1e3 * waits, list(shares.values()), weights=counts, method="inverted_cdf")
        return dict(zip(shares, values.tolist(), strict=True))


class ChannelHealth:
    """Figures for each slot of one bank. Counts carry over from the bank before; comparisons start afresh."""

    def __init__(self, engine: Engine, before: "ChannelHealth | None" = None) -> None:
        self.numbers = engine.numbers
        count = len(engine.numbers)
        self.grades = np.zeros(len(GRADES), np.int64)  # of the good events
        self._counter = PhotonCounter(engine.samples, engine.presamples)
        self._mode_names = [""] * count
        self._published: list[Array] = []
        self.flags: collections.Counter[str] = collections.Counter()
        self._counts = np.zeros((5, count), np.int64)
        self.events, self.flagged, self.rejected, self.dropped, self.good = self._counts
        self._recent = np.zeros((3, count))  # decaying sums of: events, flagged ones, baselines
        self.peers = ArrayWatch(count)
        self.symptoms = Symptoms(engine.recovers)
        self._pending: list[tuple[Array, Array, Array]] = []
        self._pending_events = 0
        if before:
            before.fold()
            self.flags = before.flags
            self.grades = before.grades
            _, here, there = np.intersect1d(self.numbers, before.numbers, return_indices=True)
            self._counts[:, here] = before._counts[:, there]
            self._counter.inherit(before._counter, here, there)
        self._history = collections.deque([(time.monotonic(), self.events.copy())], maxlen=int(_WINDOW_S))
        self._total_when_heard = np.full(count, self.events.sum())  # the array's, at each one's last event

    def observe(self, slots: Array, events: Array, remarks: Array) -> None:
        self._pending.append((slots, events, remarks))
        self._pending_events += len(slots)
        if self._pending_events > _FOLD_EVENTS or len(self._pending) > 100:
            self.fold()

    @property
    def told_modes(self) -> Array:
        return self._counter.told

    def tell_modes(self, modes: dict[int, str]) -> bool:
        """Take Dastard's trigger modes, by channel. Returns whether they are news."""
        self.fold()
        before = self._mode_names
        self._mode_names = [modes.get(number, "") for number in self.numbers.tolist()]
        self._counter.told[:] = [Mode.__members__.get(name.upper(), -1) for name in self._mode_names]
        return self._mode_names != before

    def published(self, events: Array) -> None:
        """Only now is it known which are good, since the cross-talk cut comes last."""
        self._published.append(events)

    def count(self, tally: Array, slots: Array) -> None:
        tally += np.bincount(slots[slots >= 0], minlength=len(tally))

    def fold(self) -> None:
        """Work in what has been observed. Doing it for many batches at once keeps it off the fast path."""
        if self._published:
            self._count_good()
        if not self._pending:
            return
        slots, remarks = (np.concatenate([part[column] for part in self._pending]) for column in (0, 2))
        events = {name: np.concatenate([part[1][name] for part in self._pending]) for name in _WATCHED}
        flags = events["flags"]
        grades = events["grade"]
        baseline = events["baseline"]
        self.peers.add(slots, events)
        self._counter.add(slots, flags, grades, remarks["gap"])
        self._pending = []
        self._pending_events = 0
        count = len(self.numbers)
        new = np.array(
            [np.bincount(slots, weights, count) for weights in (None, flags != 0, np.nan_to_num(baseline))]
        )
        self._counts[:2] += new[:2].astype(np.int64)
        self.flags.update(count_flags(flags))
        self._recent = self._recent * np.exp(-new[0] / MEMORY_PULSES) + new
        self.symptoms.add(slots, flags, grades, remarks)

    def _count_good(self) -> None:
        flags, channel, grade = (
            np.concatenate([events[name] for events in self._published])
            for name in ("flags", "channel", "grade")
        )
        self._published = []
        channel = channel[flags == 0]
        slots = np.searchsorted(self.numbers, channel).clip(max=len(self.numbers) - 1)
        self.count(self.good, slots[self.numbers[slots] == channel])
        self.grades += count_grades(grade[flags == 0])

    def photons(self, lost: Array) -> Array:
        """For each slot, an estimate of the photons that arrived.

        `lost` records never reached the service.
        """
        self.fold()
        estimate = self._counter.photons()
        return np.maximum(estimate + (self.rejected + self.dropped + lost) * self._counter.factors, self.good)

    def tick(self, now: float) -> None:
        self.fold()
        self.peers.tick()
        self._total_when_heard[self.events > self._history[-1][1]] = self.events.sum()
        self._history.append((now, self.events.copy()))

    def counting(self) -> list[int]:
        """The channels that have had an event lately; or if none has, at all."""
        self.fold()
        lately = self.events > self._history[0][1]
        return self.numbers[lately if lately.any() else self.events > 0].tolist()

    def columns(self, now: float) -> dict[str, list[Any]]:
        self.fold()
        verdicts = self.symptoms.verdicts()._asdict()
        ratio = verdicts.pop("residual_ratio")
        then, events_then = self._history[0]
        lately = self.events - events_then
        least_share = (self.events - 2 * np.sqrt(self.events)) / np.maximum(self._total_when_heard, 1)
        missed = least_share * (self.events.sum() - self._total_when_heard)
        silent = (lately == 0) & lately.any() & (missed > _MISSED_EVENTS)
        if 2 * np.count_nonzero(self.events >= _MISSED_EVENTS) > len(lately):
            silent |= (self.events + self.rejected + self.dropped == 0) & lately.any()
        with np.errstate(invalid="ignore"):
            share, baseline = self._recent[1:] / self._recent[0]
        columns: dict[str, Array] = {
            "channel": self.numbers,
            "events": self.events,
            "flagged": self.flagged,
            "good": self.good,
            "rejected": self.rejected,
            "dropped": self.dropped,
            "silent": silent,
            "rate": lately / max(now - then, 1.0),
            **verdicts,
        }
        unknown_until_seen = {"flagged_share": share, "baseline": baseline, "residual_ratio": ratio}
        unknown_until_seen |= {name: values.round(2) for name, values in self.peers.placing._asdict().items()}
        shares = self.peers.flag_shares.round(3)
        flag_shares: list[dict[str, float]] = [{} for _ in shares]
        for slot, kind, value in zip(
            *(part.tolist() for part in (*shares.nonzero(), shares[shares > 0])), strict=True
        ):
            flag_shares[slot][FLAG_NAMES[kind]] = value
        return (
            {"flag_shares": flag_shares}
            | {name: values.tolist() for name, values in columns.items()}
            | {
                name: [None if math.isnan(value) else value for value in values.tolist()]
                for name, values in unknown_until_seen.items()
            }
        )
