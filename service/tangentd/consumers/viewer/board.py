"""Everything that the page shows, kept up to date from the event stream."""

import collections
import itertools
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tangentd.consumers.counting.channels import Channels
from tangentd.consumers.counting.regions import MAX_REGIONS, Region
from tangentd.consumers.counting.spectra import Selection, Spectra
from tangentd.consumers.counting.times import Times
from tangentd.consumers.counting.waterfall import Waterfall
from tangentd.consumers.subscriber import Subscriber
from tangentd.consumers.viewer.array import ChannelFigures, Pulses
from tangentd.consumers.viewer.stored_regions import StoredRegions
from tangentd.consumers.viewer.watch import Watch
from tangentd.errors import TangentdError
from tangentd.events import EVENT_DTYPE, GRADES, accept_degraded, count_grades
from tangentd.formats.messages import EventBatch, LiveCounts
from tangentd.formats.notices import Health
from tangentd.formats.pixel_map import Positions
from tangentd.formats.pulse_samples import PulseSamples
from tangentd.formats.spectrum_files import Stack
from tangentd.live_time.intervals import Interval
from tangentd.monitoring.peers import is_comparable
from tangentd.records import Array
from tangentd.spectra.images import around_strongest, channel_image

MAX_CHANNELS = 4096
_GATHER_S = 0.1
_RECENT_EVENTS = 400_000
_SCATTER_POINTS = 1500
_RATE_TICKS = 10
_WATERFALL_BINS = 400
_IMAGE_BINS = 200


class Board:
    """`follow` runs in one thread; any other may ask."""

    def __init__(
        self,
        regions: Sequence[Region] = (),
        regions_file: Path | None = None,
        positions: Positions | None = None,
        degraded: bool = False,
    ) -> None:
        self._degraded = degraded
        self._pulses = Pulses()
        self._figures = ChannelFigures(positions)
        self.stop = threading.Event()
        self._lock = threading.Lock()
        self._regions: dict[str, Region] = {}
        self._bank = self._state = ""
        self._watch = Watch()
        self._stored = StoredRegions(regions_file)
        self._received = 0
        self._array = Channels()
        self._channels: dict[int, list[int]] = {}  # events and flagged ones, since the start
        self._marks: collections.deque[tuple[float, dict[int, tuple[int, int]]]] = collections.deque(
            maxlen=_RATE_TICKS
        )
        self._marks.append((time.monotonic(), {}))
        self.clear()
        for region in list((self._stored.regions | {own.name: own for own in regions}).values()):
            self.set_region(region, store=False)

    def clear(self) -> None:
        """Empty the spectra. Regions keep counting, since a scan may depend on them."""
        with self._lock:
            self._spectra = Spectra()
            self._since = time.time()
            self._events = 0
            self._good = 0
            self._waterfall = Waterfall()
            self._times = Times(self._array)
            self._banks: set[str] = set()
            self._grades = np.zeros(len(GRADES), np.int64)
            self._recent = np.zeros(_RECENT_EVENTS, EVENT_DTYPE)
            self._written = 0

    def follow(self, subscriber: Subscriber) -> None:
        samples: list[PulseSamples] = []
        subscriber.on_pulses = samples.append
        while not self.stop.is_set():
            batches = []
            deadline = time.monotonic() + _GATHER_S
            while time.monotonic() < deadline and (heard := subscriber.listen(deadline)):
                if isinstance(message := heard[1], EventBatch):
                    batches.append(message)
                elif isinstance(message, Health):
                    self._hear_health(message, heard[0].live)
            self.add(batches)
            with self._lock:
                self._note_stream(subscriber)
                while samples:
                    self._pulses.add(samples.pop(0))

    def _hear_health(self, health: Health, live: LiveCounts | None) -> None:
        with self._lock:
            self._array.hear_geometry(health.samples, health.presamples, health.sample_period_s)
            if live:
                self._array.hear_shard(live.channel, health.trigger_modes, [*health.disabled, *health.absent])

    def add(self, batches: Sequence[EventBatch]) -> None:
        with self._lock:
            for state, group in itertools.groupby(batches, lambda batch: batch.state):
                self._add(np.concatenate([batch.events for batch in group]), state)
            for batch in batches:
                intervals: Sequence[Interval] | None = batch.intervals
                if intervals is None:
                    intervals = self._times.inferred(batch.session, batch.state, batch.events["time_ns"])
                for interval in intervals:
                    state = self._spectra.name_of(batch.state if interval.lost else interval.state)
                    self._times.add_interval(state, batch.session, interval)
            self._times.settle()
            if batches:
                self._bank = batches[-1].bank
                self._state = batches[-1].state
                self._watch.last_event = time.monotonic()
            self._banks.update(batch.bank for batch in batches if len(batch.events))

    def _add(self, events: Array, state: str) -> None:
        if self._degraded:
            events["flags"] = accept_degraded(events["flags"])
        good = events["flags"] == 0
        self._received += len(events)
        self._events += len(events)
        self._good += int(good.sum())
        self._grades += count_grades(events["grade"][good])
        self._spectra.add(events, state)
        self._waterfall.add(time.time(), events["energy"][good])
        self._times.add_events(self._spectra.name_of(state), events)
        for region in self._regions.values():
            region.add(events["energy"][good])
        latest = events[-_RECENT_EVENTS:]
        self._recent[(self._written + np.arange(len(latest))) % _RECENT_EVENTS] = latest
        self._written += len(latest)
        numbers, which, counts = np.unique(events["channel"], return_inverse=True, return_counts=True)
        flagged = np.bincount(which[~good], minlength=len(numbers))
        for number, count, doubted in zip(numbers.tolist(), counts.tolist(), flagged.tolist(), strict=True):
            if number in self._channels or len(self._channels) < MAX_CHANNELS:
                totals = self._channels.setdefault(number, [0, 0])
                totals[0] += count
                totals[1] += doubted

    def _note_stream(self, subscriber: Subscriber) -> None:
        now = time.monotonic()
        self._watch.note(subscriber, now)
        if now - self._marks[-1][0] >= 1:
            self._figures.note(subscriber)
            self._marks.append(
                (now, {number: (totals[0], totals[1]) for number, totals in self._channels.items()})
            )
            for region in self._regions.values():
                region.tick(time.time())

    def set_region(self, region: Region, store: bool = True) -> None:
        with self._lock:
            if region.name not in self._regions and len(self._regions) >= MAX_REGIONS:
                raise TangentdError(f"there can be at most {MAX_REGIONS} regions")
            region.tick(time.time())
            self._regions[region.name] = region
            if store:
                self._stored.set(region.name, region)

    def remove_region(self, name: str) -> None:
        with self._lock:
            if self._regions.pop(name, None) is None:
                raise TangentdError(f"there is no region {name!r}")
            self._stored.set(name, None)

    def regions(self, history_s: int) -> dict[str, Any]:
        with self._lock:
            described = [region.describe(history_s) for region in self._regions.values()]
            return {
                "time": time.time(),
                "state": self._state,
                "missed_events": self._watch.missed_events,
                "regions": described,
            }

    def histogram(self, wanted: Selection) -> tuple[Array, Array]:
        with self._lock:
            return self._spectra.histogram(wanted)

    def stack(self, wanted: Selection) -> Stack:
        """The tangent filter's spectrum, for a file. Its live time is that of the good events."""
        with self._lock:
            edges, counts = self._spectra.histogram(wanted)
            times = np.array(self._times.of(wanted.state, wanted.channel))
            chosen = (
                f"channel {'all' if wanted.channel is None else wanted.channel}, state "
                f"{'all' if wanted.state is None else wanted.state}"
            )
            good = "good and degraded" if self._degraded else "good"
            notes = [
                f"{good if wanted.good_only else 'all'} events, {chosen}",
                f"banks {' '.join(sorted(self._banks))}",
            ]
            notes += [f"{self._watch.missed_events} events never reached the viewer"] * bool(
                self._watch.missed_events
            )
            return Stack(edges, counts[:1], times[:1], times[1:], notes, starts_ns=[round(1e9 * self._since)])

    def waterfall(self, wanted: Selection, row_s: int) -> dict[str, Any]:
        with self._lock:
            if wanted.low is None or wanted.high is None:
                raise TangentdError("give low and high")
            edges = np.linspace(wanted.low, wanted.high, min(wanted.bins, _WATERFALL_BINS) + 1)
            image = self._waterfall.image(time.time(), row_s, edges)
        return {
            "low": edges[0],
            "width": edges[1] - edges[0],
            "row_s": row_s,
            "counts": image.round(1).tolist(),
        }

    def residuals(self, channel: int | None) -> dict[str, list[Any]]:
        with self._lock:
            rows = np.arange(max(0, self._written - _RECENT_EVENTS), self._written) % _RECENT_EVENTS
            rows = rows if channel is None else rows[self._recent["channel"][rows] == channel]
            events = self._recent[rows[-_SCATTER_POINTS:]]
        events = events[np.isfinite(events["energy"]) & np.isfinite(events["residual_rms"])]
        columns = {name: events[name].astype(float).round(2).tolist() for name in ("energy", "residual_rms")}
        return columns | {"flags": events["flags"].tolist(), "grade": events["grade"].tolist()}

    def pulses(self, channel: int | None, flag: str) -> list[dict[str, Any]]:
        with self._lock:
            return self._pulses.chosen(channel, flag)

    def image(self, wanted: Selection) -> dict[str, Any]:
        """Of the latest events. With no range, it is of the strongest line."""
        with self._lock:
            events = self._recent[: self._written][["channel", "energy", "flags"]].copy()
            numbers = np.array(sorted({*self._channels, *self._figures.rows}), np.int64)
        events = events[is_comparable(events["flags"])]
        span = (
            around_strongest(events["energy"])
            if wanted.low is None or wanted.high is None
            else (wanted.low, wanted.high)
        )
        image = channel_image(
            numbers, events["channel"], events["energy"], span, min(wanted.bins, _IMAGE_BINS)
        )
        edges = image.edges
        return {
            "low": edges[0],
            "width": edges[1] - edges[0],
            "channels": numbers.tolist(),
            "counts": image.counts.astype(int).tolist(),
        }

    def summary(self) -> dict[str, Any]:
        with self._lock:
            now = time.monotonic()
            then, before = self._marks[0]
            channels: list[dict[str, Any]] = []
            alerts = self._watch.alerts(now)
            if len(self._banks) > 1:
                alerts.append(
                    (
                        "warning",
                        f"This spectrum spans {len(self._banks)} banks: clear it to see only the present "
                        "one's events",
                    )
                )
            alerts += [("warning", self._stored.problem)] * bool(self._stored.problem)
            unseen = {
                number: [0, 0]
                for numbers in self._watch.conditions().values()
                for number in numbers[:MAX_CHANNELS]
            }
            for number, (events, flagged) in sorted((unseen | self._channels).items()):
                earlier = before.get(number, (0, 0))
                new = events - earlier[0]
                doubted = flagged - earlier[1]
                rate = new / max(now - then, 1.0) * self._watch.flowing(now)
                channels.append(
                    {
                        "channel": number,
                        "events": events,
                        "rate": rate,
                        "flagged_share": doubted / new if new else None,
                    }
                )
            self._figures.add_to(channels)
            return {
                "bank": self._bank,
                "state": self._state,
                "states": list(self._spectra.states),
                "since": self._since,
                "events": self._events,
                "good": self._good,
                "grades": dict(zip(GRADES, self._grades.tolist(), strict=True)),
                "banks": sorted(self._banks),
                "received": self._received,
                "rate": sum(channel["rate"] or 0 for channel in channels),
                **self._watch.summary(now),
                "alerts": [{"level": level, "text": text} for level, text in alerts],
                "channels": channels,
            }
