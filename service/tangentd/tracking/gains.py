"""Each channel's gain and its slope in energy, by a Kalman filter on the lines that it trusts.

A line is trusted while it stays where it is expected, at about its usual rate. Otherwise it is *lost*, and
the gain holds until a peak has stood still for a while, with no other line to gainsay it. A line that is
scanned through the window moves, or outshines the real one, and so is not followed.
"""

from collections.abc import Sequence

import numpy as np

from tangentd.records import Array
from tangentd.spectra.lines import Line
from tangentd.tracking.windows import BINS, LineWindow, Sighted

_FIRST_LOOK, _VERDICT_COUNTS, _MOST_COUNTS = 10, 25, 500  # events in a line's window
_PLAIN, _FAINT = 9.0, 2.0  # log likelihoods
_GATE_SIGMAS = 4.0
_MEMORY = 120.0  # line photons, over which a steady gain is averaged
_SLOPE_SHARE = 0.7  # of the gain's wandering
_LATELY_COUNTS, _USUALLY_COUNTS = 40.0, 1000.0
_STILL_LOOKS, _FIRST_WAIT_S, _WAIT_S, _LONGEST_WAIT_S = 3, 4.0, 12.0, 600.0
_BORROWERS = 8  # channels that teach an array's common drift as well as a channel's own lines teach its own

_LINE_STATE = np.dtype(
    [
        ("histogram", "f4", BINS),
        ("counts", "f8"),
        ("overtaken", "f8"),  # the sum, over those counts, of what other lines have since corrected, in eV
        ("next_look", "f8"),
        ("since", "f8"),  # when the histogram was begun; times are in seconds
        ("trusted", "?"),
        ("confirmed", "f8"),  # when it last was
        ("lately", "f8", 2),  # decaying sums of its photons, and of the time that they took
        ("usually", "f8", 2),
        ("place", "f8"),  # of the peak that may be the lost line, in eV from the line, before tracking
        ("place_error", "f8"),
        ("still_since", "f8"),
        ("still_looks", "f8"),
        ("wait", "f8"),
    ]
)
_CHANNEL_STATE = np.dtype([("x", "f8", 2), ("covariance", "f8", (2, 2)), ("trend", "f8"), ("photons", "f8")])


class Gains:
    """By slot. `sigmas` are the detector's standard deviations at the `lines`, in eV."""

    def __init__(
        self, lines: Sequence[Line], sigmas: Sequence[float], count: int, most_looks: int | None = None
    ) -> None:
        """With more slots than `most_looks`, each look is at one line, in that many. The rest gather on."""
        self._most_looks, self._last_line = most_looks, -1
        self._windows = [LineWindow(line, sigma) for line, sigma in zip(lines, sigmas, strict=True)]
        self.energies, self._reach = np.array([(w.line.energy, w.reach) for w in self._windows]).T
        self._middle = (self.energies.min() + self.energies.max()) / 2
        sharpest = min(window.sigma / window.line.energy for window in self._windows)
        self._wander = np.diag([1, _SLOPE_SHARE**2 * (len(lines) > 1)])
        self._lines = np.zeros((count, len(lines)), _LINE_STATE)
        self._lines["since"] = np.nan
        self._lines["next_look"], self._lines["wait"], self._lines["confirmed"] = (
            _FIRST_LOOK,
            _FIRST_WAIT_S,
            -np.inf,
        )
        self._channels = np.zeros(count, _CHANNEL_STATE)
        self._channels["covariance"] = self._wander * (0.5 * sharpest) ** 2

    def inherit(self, other: "Gains", here: Array, there: Array) -> None:
        if np.array_equal(self.energies, other.energies):
            self._lines[here], self._channels[here] = other._lines[there], other._channels[there]

    @property
    def state(self) -> Array:
        """(slots, 2): the gain less 1 at the middle of the lines, and its slope."""
        return self._channels["x"].copy()

    @property
    def trusted(self) -> Array:
        """(slots, lines)"""
        return self._lines["trusted"]

    @property
    def confirmed(self) -> Array:
        """When each slot last saw a trusted line."""
        return self._lines["confirmed"].max(axis=1)

    def _across(self, energy: Array) -> Array:
        return np.minimum(np.maximum(energy / self._middle - 1, -1), 1.5)

    def factors(self, state: Array, energy: Array) -> Array:
        return 1 + state[..., 0] + state[..., 1] * self._across(energy)

    def shifts(self) -> tuple[Array, Array]:
        """(slots, lines): how far each line would lie from its energy without tracking, and the error."""
        sees = np.column_stack([np.ones(len(self.energies)), self._across(self.energies)])
        variance = np.einsum("li,nij,lj->nl", sees, self._channels["covariance"], sees)
        return -(self._channels["x"] @ sees.T) * self.energies, np.sqrt(variance) * self.energies

    def near(self, energy: Array) -> Array:
        return (np.abs(energy - self.energies[:, None]) < self._reach[:, None]).any(axis=0)

    def learn(self, slots: Array, energy: Array, start_s: float, end_s: float) -> None:
        """Take good events of that stretch of time, with their untracked energies."""
        lines = self._lines
        since = lines["since"]
        since[~(since <= start_s)] = start_s
        energy = energy * self.factors(self._channels["x"][slots], energy)
        cells = (energy - (self.energies - self._reach)[:, None]) * (BINS / 2 / self._reach[:, None])
        number, event = np.nonzero((cells >= 0) & (cells < BINS))
        windows = slots[event] * lines.shape[1] + number
        filled, counts = np.unique(windows * BINS + cells[number, event].astype(np.intp), return_counts=True)
        lines.reshape(-1)["histogram"][np.divmod(filled, BINS)] += counts
        lines["counts"] += np.bincount(windows, minlength=lines.size).reshape(lines.shape)
        before, due = self.state, lines["counts"] >= lines["next_look"]
        stepped = np.zeros(len(lines), bool)
        for line in self._turn(np.flatnonzero(due.any(axis=0)).tolist()):
            if len(rows := np.flatnonzero(due[:, line] & ~stepped)):
                rows = rows[np.argsort(since[rows, line], kind="stable")[: self._most_looks]]
                stepped[self._look(line, rows, end_s)] = True
        if due.any() and len(lines) > 1:
            self._borrow((self.state - before) * ~stepped[:, None])

    def _turn(self, due: list[int]) -> list[int]:
        if not (due and self._most_looks and len(self._lines) > self._most_looks):
            return due
        self._last_line = next((line for line in due if line > self._last_line), due[0])
        return [self._last_line]

    def _borrow(self, changes: Array) -> None:
        """Channels follow the others' mean movement, the more so the fewer photons they have themselves."""
        photons = self._channels["photons"]
        others = photons.sum() - photons
        common = (photons @ changes - photons[:, None] * changes) / (others + 1e-9)[:, None]
        self._channels["x"] += (
            common
            * (others / (others + _BORROWERS * photons + 1e-9))[:, None]
            * np.where(photons > 0.3 * photons.mean(), 0.5, 1)[:, None]
        )
        photons *= min(1.0, 2000 * len(photons) / (photons.sum() + 1))

    def _look(self, number: int, rows: Array, now: float) -> Array:
        """Judge one line's histograms in some slots. Returns those whose gain has stepped."""
        window, own = self._windows[number], self._lines[rows, number]
        shift, doubt = (values[rows, number] for values in self.shifts())
        gate = _GATE_SIGMAS * np.hypot(doubt, 0.3 * window.sigma)
        near, anywhere = window.look(own["histogram"], gate)
        # One part of a doublet can pass for the other, so a better place close by must be ruled out first.
        rivalled = (anywhere.evidence > near.evidence) & (np.abs(anywhere.offset - near.offset) < window.span)
        here, full = (near.evidence > _PLAIN) & ~rivalled, own["counts"] >= _MOST_COUNTS
        vacated = (near.evidence < _FAINT) | (rivalled & (anywhere.evidence > near.evidence + _PLAIN))
        elsewhere = (
            ~here & (anywhere.evidence > _PLAIN) & (full | (vacated & (own["counts"] >= _VERDICT_COUNTS)))
        )
        seen = Sighted(*np.where(here, near, anywhere))
        seen = seen._replace(offset=seen.offset + own["overtaken"] / own["counts"])
        error = window.sigma * np.sqrt(
            (1.3 + 0.1 * np.maximum(own["counts"] / seen.counts - 1, 0)) / seen.counts
        )
        tally = np.column_stack([seen.counts, now - own["since"]]) * (here | elsewhere)[:, None]
        own["lately"] = own["lately"] * np.exp(-tally[:, :1] / _LATELY_COUNTS) + tally
        (lately, lately_s), (usually, usually_s) = own["lately"].T + 1e-9, own["usually"].T + 1e-9
        most = 1.25 + 2 * np.sqrt(1 / lately + 1 / usually)
        surge = (lately / lately_s > most * usually / usually_s) | (
            seen.counts > 20 + 3 * tally[:, 1] * usually / usually_s
        )
        surge &= usually > 1
        followed = here & own["trusted"] & ~surge
        waiting = (here | elsewhere) & ~followed
        still = self._stands_still(own, waiting, seen.offset + shift, error, window.sigma, now)

        # Another line that has been where it should be since this peak appeared shows that nothing stepped.
        others = {
            name: np.delete(self._lines[name][rows], number, axis=1)
            for name in ("trusted", "confirmed", "place", "still_looks")
        }
        gainsaid = (others["trusted"] & (others["confirmed"] > own["still_since"][:, None])).any(axis=1)
        agreeing = np.abs(
            others["place"] / np.delete(self.energies, number) - (own["place"] / window.line.energy)[:, None]
        )
        seconded = (
            (others["still_looks"] >= 2)
            & (agreeing < 0.3 * np.abs(seen.offset / window.line.energy)[:, None])
        ).any(axis=1)
        # A line that has grown stronger where it stood must first stand for longer.
        found = still & here & (~surge | (now - own["still_since"] > 4 * own["wait"]))
        stepped = still & elsewhere & ~gainsaid & (~surge | seconded)

        accepted = followed | found | stepped
        self._update(
            number,
            rows[accepted],
            seen.offset[accepted],
            error[accepted],
            stepped[accepted],
            seen.counts[accepted],
        )
        own["usually"] = np.where(
            (accepted & surge)[:, None],
            own["lately"],
            own["usually"] * np.exp(-(tally[:, :1] * accepted[:, None]) / _USUALLY_COUNTS)
            + tally * accepted[:, None],
        )
        done = here | elsewhere | full
        own["trusted"] = np.where(done, accepted, own["trusted"])
        own["confirmed"][accepted], own["wait"][accepted] = now, _WAIT_S
        own["still_looks"][done & (accepted | ~waiting)] = 0
        own["next_look"] = 1.3 * own["counts"] + 1
        self._lines[rows, number] = own
        self._begin_again(rows[done], number, now)
        self._begin_again(rows[stepped], slice(None), now)
        return rows[stepped]

    def _begin_again(self, rows: Array, lines: int | slice, now: float) -> None:
        for name, value in (
            ("histogram", 0),
            ("counts", 0),
            ("overtaken", 0),
            ("next_look", _FIRST_LOOK),
            ("since", now),
        ):
            self._lines[name][rows, lines] = value

    @staticmethod
    def _stands_still(
        own: Array, waiting: Array, place: Array, error: Array, sigma: float, now: float
    ) -> Array:
        """Note where `waiting` peaks are. Each time that one moves, it must afterwards stand for longer."""
        known = own["still_looks"] > 0
        moved = np.abs(place - own["place"]) > 3 * np.hypot(error, own["place_error"]) + 0.5 * sigma
        moved |= now < own["still_since"]  # the clock has been set back
        fresh, restless = waiting & (~known | moved), waiting & known & moved
        own["wait"][restless] = np.minimum(
            np.maximum(1.5 * own["wait"], 3 * (now - own["still_since"])), _LONGEST_WAIT_S
        )[restless]
        own["place"][fresh], own["place_error"][fresh] = place[fresh], error[fresh]
        own["still_since"][fresh], own["still_looks"][fresh] = now, 0
        own["still_looks"] += waiting
        return waiting & (own["still_looks"] >= _STILL_LOOKS) & (now - own["still_since"] >= own["wait"])

    def _update(
        self, number: int, rows: Array, offset: Array, error: Array, stepped: Array, counts: Array
    ) -> None:
        window, own = self._windows[number], self._channels[rows]
        energy = window.line.energy
        sees, miss, variance = (
            np.array([1, self._across(np.array(energy))]),
            -offset / energy,
            (error / energy) ** 2,
        )
        expected = own["covariance"] @ sees @ sees + variance
        # Misses that keep one sign show that the gain moves faster than was allowed for.
        own["trend"] = np.where(
            stepped, 0, 0.8 * own["trend"] + 0.2 * np.clip(miss / np.sqrt(expected), -3, 3)
        )
        haste = 1 + 12 * np.maximum(9 * own["trend"] ** 2 - 4, 0)
        wander = np.minimum(counts, _MEMORY) * (window.sigma / energy / _MEMORY) ** 2 * haste
        own["covariance"] += wander[:, None, None] * self._wander
        own["covariance"] += (stepped * miss**2)[:, None, None] * self._wander * [[4, 0], [0, 0.05]]
        pull = own["covariance"] @ sees
        expected = pull @ sees + variance
        change = pull * (np.clip(miss, -3 * np.sqrt(expected), 3 * np.sqrt(expected)) / expected)[:, None]
        own["x"] += change
        moved = (self.factors(change[:, None], self.energies) - 1) * self.energies
        self._lines["overtaken"][rows] += moved * self._lines["counts"][rows]
        own["covariance"] -= pull[:, :, None] * pull[:, None, :] / expected[:, None, None]
        own["photons"] += counts
        self._channels[rows] = own
