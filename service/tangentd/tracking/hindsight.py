"""A channel's gain through a whole run, looking both ways in time.

The tracker has already decided *whether* the gain changed, and a channel in which it found no change is left
exactly as it is. Here each change is first put where the events say that it was: as a step at one event, or
as a ramp. Then x(t) is fitted to all of the sightings, as a random walk that wanders as fast as the changes
around it suggest:

    minimise  sum of w (z - x(t) . terms)^2  +  sum of (x(t') - x(t))^2 / (q variance(t, t'))

The one factor q is chosen by its evidence. The weights w are those of `consensus`, so a line that chemistry
or a beam has moved counts for little.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from tangentd.arrays import Floats
from tangentd.events import FWHM_PER_SIGMA
from tangentd.tracking import consensus
from tangentd.tracking.curve import TERMS
from tangentd.tracking.gains import CHEMICAL_SHARE, Changes, Gains
from tangentd.tracking.nearby import Seen

_SURE = 3.0  # in log likelihood: for a step over a ramp, and for an event's side of a step
_PLAINLY_A_STEP = 2.0  # in FWHM: a larger change is taken for a step, unless the events show a ramp
_EVENTS_AFTER = 100  # that help to place a change
_KNOT_SIGHTINGS = 3
_MOST_KNOTS = 3000
_WANDER = np.array([1, 0.7, 0.5]) ** 2  # of the factor, the slope and the bend
_FACTORS = 4.0 ** np.arange(-4, 3)  # q
_NEIGHBOURS = 12  # sightings of a line, each way, over which it is judged
_UNNOTICED_FWHM = 1.0  # a change that the tracker may have let pass
_FIRST_SIGMAS = 4.0  # and of the tracker's own error
_SLACKS = np.array([0.5, 0.25, 0.12, 0.06])  # of those, in each round: how far the path may still be off
_INSTANT_S = 1e-4
_STIFFEST = 1e-8  # the least wandering between knots, against rounding


class Path(NamedTuple):
    """x(t), straight between its knots. A step is two knots at almost one time."""

    time_s: Floats  # (k,)
    x: Floats  # (k, TERMS)

    def at(self, time_s: Floats) -> Floats:
        return np.column_stack([np.interp(time_s, self.time_s, term) for term in self.x.T])


class Hindsight(NamedTuple):
    path: Path
    unplaced: list[
        tuple[float, float]
    ]  # times within which a step of over a FWHM lies, but no event says where


class _Events(NamedTuple):
    """One slot's, in order of time."""

    gains: Gains
    slot: int
    time_s: Floats
    measured: Floats

    def log_likelihoods(self, rows: slice, x: Floats) -> Floats:
        """Of each event's lying on a line, if the curve is x (n, TERMS) or (TERMS,)."""
        gains = self.gains
        references = gains.references
        measured = self.measured[rows]
        slots = np.full(len(measured), self.slot)
        log_error = gains.curves.log_error(np.broadcast_to(x, (len(slots), TERMS)), slots, measured)
        energy = measured * np.exp(-log_error)
        line = np.searchsorted((references.energy[1:] + references.energy[:-1]) / 2, energy)
        offsets = energy - references.energy[line] - references.home[self.slot, line]
        return gains.shapes.log_density(self.slot * len(references.lines) + line, offsets)

    def in_widths(self, change: Floats) -> float:
        references = self.gains.references
        moved = self.gains.terms[self.slot] @ change * references.energy
        return float(np.max(np.abs(moved) / (FWHM_PER_SIGMA * references.sigma[self.slot])))


def _place(events: _Events, changes: Changes) -> tuple[Path, list[tuple[float, float]]]:
    """The first path, and the `unplaced` times."""
    times = [events.time_s[0]]
    curves = [np.zeros(TERMS)]
    unplaced = []
    following_s = np.append(changes.time_s[1:], np.inf)
    for time_s, made_s, next_s, x in zip(changes.time_s, changes.made_s, following_s, changes.x, strict=True):
        time_s = max(time_s, times[-1] + _INSTANT_S)
        first, middle, last = np.searchsorted(events.time_s, [times[-1], made_s, (made_s + next_s) / 2])
        rows = slice(first, max(min(last, middle + _EVENTS_AFTER), middle))
        when = events.time_s[rows]
        old = events.log_likelihoods(rows, curves[-1])
        by_place = np.append(0, np.cumsum(old - (new := events.log_likelihoods(rows, x))))
        through = np.clip((when - times[-1]) / (time_s - times[-1]), 0, 1)[:, None]
        ramp = events.log_likelihoods(rows, curves[-1] + through * (x - curves[-1])).sum()
        size = events.in_widths(x - curves[-1])
        # The step is charged for its freedom of place.
        step = new.sum() + np.logaddexp.reduce(by_place) - np.log(len(by_place))
        if len(when) and step - ramp > (-_SURE if size > _PLAINLY_A_STEP else _SURE):
            between = np.concatenate([[times[-1]], (when[1:] + when[:-1]) / 2, [when[-1] + _INSTANT_S]])
            possible = between[by_place > by_place.max() - _SURE]
            unplaced += [(possible[0], possible[-1])] * (size > 1)
            at_s = np.median(between[by_place == by_place.max()])
            times += [at_s - _INSTANT_S / 2 if len(times) == 1 else max(at_s, times[-1] + _INSTANT_S)]
            curves.append(curves[-1])
            time_s = times[-1] + _INSTANT_S / 4
        times.append(time_s)
        curves.append(x)
    times[0] = min(times[0], times[1] - _INSTANT_S)
    times.append(max(events.time_s[-1], times[-1] + _INSTANT_S))
    return Path(np.array(times), np.array([*curves, curves[-1]])), unplaced


def _wandering(first: Path, terms: Floats, unnoticed: float, knots_s: Floats) -> Floats:
    """(knots - 1,): the variance between knots, which sums to the square of each change in `first`.

    Besides those, a change of `unnoticed` may have gathered over the whole run.
    """
    squared = np.max((np.diff(first.x, axis=0) @ terms.T) ** 2, axis=1)
    squared += unnoticed**2 * np.diff(first.time_s) / np.ptp(first.time_s)
    return np.diff(np.interp(knots_s, first.time_s, np.append(0, np.cumsum(squared))))


def _weights(gains: Gains, slot: int, seen: Seen, miss: Floats, slack: Floats) -> Floats:
    """Each sighting's, from its own `miss` and from that of its line's sightings around it."""
    lines = seen.cell % len(gains.references.lines)
    offset = np.zeros((len(miss), len(gains.references.lines), 1))
    variance = np.full(offset.shape, np.inf)
    for line in np.unique(lines):
        rows = np.flatnonzero(lines == line)
        around = np.clip(np.arange(len(rows)) + np.array([[-_NEIGHBOURS], [_NEIGHBOURS + 1]]), 0, len(rows))
        weight, total = (
            np.diff(np.append(0, np.cumsum(values / seen.variance[rows]))[around], axis=0)[0]
            for values in (1, miss[rows])
        )
        offset[rows, line, 0] = total / weight
        variance[rows, line, 0] = 1 / weight
    peaks = gains.peaks(np.full(len(miss), slot), offset, variance)
    peaks.chemical_share[:] = CHEMICAL_SHARE["steady"]
    itself, chemical = (
        part.sum(axis=(1, 2)) for part in consensus.explanations(peaks, np.zeros(1), slack[:, None, None])
    )
    return itself / (1 + itself + chemical) / (seen.variance + np.maximum(miss**2 / 9 - seen.variance, 0))


def _random_walk(knots_s: Floats, wander: Floats, seen: Seen, terms: Floats, weight: Floats) -> Floats:
    """x (k, TERMS) at the knots, for the likeliest q. Its first knot is tied to the bank's scale, x = 0.

    Each sighting is taken at its nearest knot, so the normal equations have a band of TERMS.
    """
    knot = np.rint(np.interp(seen.time_s, knots_s, np.arange(len(knots_s)))).astype(np.intp)
    blocks = np.zeros((len(knots_s), TERMS, TERMS))
    gradient = np.zeros((len(knots_s), TERMS))
    np.add.at(blocks, knot, weight[:, None, None] * terms[:, :, None] * terms[:, None])
    np.add.at(gradient, knot, (weight * seen.offset)[:, None] * terms)
    band = np.zeros((TERMS + 1, len(knots_s), TERMS))
    for below in range(TERMS):
        band[below, :, : TERMS - below] = np.diagonal(blocks, -below, 1, 2)
    fits = []
    for factor in _FACTORS:
        stiffness = 1 / (factor * wander[:, None] * _WANDER + _STIFFEST**2)
        hessian = band.copy()
        hessian[0] += stiffness
        hessian[0, :-1] += stiffness[1:]
        hessian[TERMS, :-1] -= stiffness[1:]
        root = linalg.cholesky_banded(hessian.reshape(TERMS + 1, -1), lower=True)
        x = linalg.cho_solve_banded((root, True), gradient.ravel())
        evidence = (x @ gradient.ravel() + np.log(stiffness).sum()) / 2 - np.log(root[0]).sum()
        fits.append((evidence, x.reshape(-1, TERMS)))
    return max(fits, key=lambda fit: fit[0])[1]


def look_back(
    gains: Gains, slot: int, time_s: Floats, measured: Floats, seen: Seen, changes: Changes
) -> Hindsight:
    """From a slot's telling events, its sightings and its changes, all in order of time."""
    first, unplaced = _place(_Events(gains, slot, time_s, measured), changes)
    if not len(seen.cell):
        return Hindsight(first, unplaced)
    stride = max(_KNOT_SIGHTINGS, len(seen.cell) // _MOST_KNOTS)
    knots_s = np.unique([*first.time_s, *seen.time_s[::stride]])
    unnoticed = (
        _UNNOTICED_FWHM * FWHM_PER_SIGMA * np.min(gains.references.sigma[slot] / gains.references.energy)
    )
    wander = np.append(0, _wandering(first, gains.terms[slot], unnoticed, knots_s))
    terms = gains.terms[slot, seen.cell % len(gains.references.lines)]
    path = first
    latest = (np.searchsorted(changes.time_s, seen.time_s) - 1).clip(0)
    variances = _variances(changes, gains.terms[slot])[latest, seen.cell % len(gains.references.lines)]
    for share in _SLACKS:
        slack = share**2 * (unnoticed**2 + _FIRST_SIGMAS**2 * variances)
        weight = _weights(gains, slot, seen, seen.offset - np.vecdot(path.at(seen.time_s), terms), slack)
        # The tracker's own findings count too, as a sighting each, since a search leaves none.
        path = Path(
            knots_s, _random_walk(knots_s, wander, *_with_changes(gains, slot, changes, seen, terms, weight))
        )
    return Hindsight(path, unplaced)


def _with_changes(
    gains: Gains, slot: int, changes: Changes, seen: Seen, terms: Floats, weight: Floats
) -> tuple[Seen, Floats, Floats]:
    lines = len(gains.references.lines)
    cells = np.tile(slot * lines + np.arange(lines), len(changes.slot))
    one_photon = (gains.shapes.width[cells] / gains.references.energy[cells % lines]) ** 2
    variance = one_photon + lines * _variances(changes, gains.terms[slot]).ravel()
    added = Seen(cells, np.repeat(changes.time_s, lines), (changes.x @ gains.terms[slot].T).ravel(), variance)
    joined = Seen._make(np.concatenate(pair) for pair in zip(seen, added, strict=True))
    return joined, np.vstack([terms, gains.terms[slot, cells % lines]]), np.append(weight, 1 / variance)


def _variances(changes: Changes, terms: Floats) -> Floats:
    """(changes, L): of where each change puts each line."""
    return np.einsum("li,nij,lj->nl", terms, changes.covariance, terms)


def unplaced_error(found: Hindsight, time_s: Floats) -> Floats:
    """(n, TERMS): the step that events at these times may lie on either side of, or 0."""
    steps = np.zeros((len(time_s), TERMS))
    for span in found.unplaced:
        around = found.path.at(np.add(span, [-_INSTANT_S, _INSTANT_S]))
        steps[(time_s > span[0]) & (time_s < span[1])] = around[1] - around[0]
    return steps
