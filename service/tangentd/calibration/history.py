"""The gain against time within one run, from the sharpness of whatever lines it holds.

It needs no line's identity. A search on a grid finds the rough path, steps included; steps and bends are then
fitted for as long as the data demand them, so a steady run gets no correction at all.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from tangentd.calibration.sources import find_sources, split_by_source
from tangentd.records import Array

WIDEST_CHANGE = 0.03
_MOST_EVENTS, _BLOCK_EVENTS, _MOST_BLOCKS = 5000, 10, 250
_FIRST_TEMPLATE, _COMPARED = 60, 200
_STEP_COST, _CREEP_COST = 12.0, 1.0  # in log likelihood, for a jump and for each cell of a slow move
_NEEDED, _NEXT_NEEDED = 22.0, 16.0  # the drop in chi-squared that the first term must bring, and later ones
_MOST_TERMS = 24
_HARMLESS = 4.0
_LEAST_WITHIN = 0.1  # of a term's variance; with less, it mostly tells one source from another
_CELLS = 2  # to a kernel's width


@dataclass(frozen=True)
class History:
    """The logarithm of the gain at some places in a run. It is zero at the end."""

    places: Array
    log_gain: Array
    error: float = 0.0  # of the end's gain, against the whole run's
    terms: tuple[Array, ...] = ()  # the steps and bends that it is a sum of, at the same places

    def at(self, places: Array) -> Array:
        return np.interp(places, self.places, self.log_gain)

    @property
    def change(self) -> float:
        return float(np.ptp(self.log_gain))


STEADY = History(np.zeros(1), np.zeros(1))


class _Template:
    """The density of some values, in which one alone counts for little."""

    def __init__(self, values: Array, span: tuple[float, float], width: float) -> None:
        self.start, self.cell = span[0], width / _CELLS
        cells = self.cells(values)
        counts = np.bincount(cells, minlength=int((span[1] - span[0]) / self.cell) + 2).astype(float)
        to_counts = _CELLS * np.sqrt(2 * np.pi)
        self.density = to_counts * ndimage.gaussian_filter1d(counts, _CELLS)
        self.slope = to_counts * ndimage.gaussian_filter1d(counts, _CELLS, order=1) / self.cell
        self.floor = 1 + 0.02 * float(np.median(self.density[cells]))
        self.log = np.log1p(self.density / self.floor).astype(np.float32)

    def cells(self, values: Array) -> Array:
        return np.rint((values - self.start) / self.cell).astype(np.intp)

    def lines(self, values: Array) -> Array:
        """A number for the peak that each value lies in."""
        falling = np.diff(ndimage.gaussian_filter1d(self.density, 2 * _CELLS), prepend=0) < 0
        return np.cumsum(np.append(False, falling[:-1] & ~falling[1:]))[self.cells(values)]

    def offsets(self, values: Array) -> tuple[Array, float]:
        """For values that are part of it: how far too high each seems to lie, and the scatter of that."""
        at, grid = (values - self.start) / self.cell, np.arange(len(self.density))
        others = np.maximum(np.interp(at, grid, self.density) - 1, 0) + self.floor
        pull = -np.interp(at, grid, self.slope) / others
        bend = np.interp(at, grid, np.gradient(self.slope, self.cell)) + 0.9 / (_CELLS * self.cell) ** 2
        stiffness = max(float(np.mean(pull**2 - bend / others)), float(np.mean(pull**2)), 1e-9)
        return pull / stiffness, max(float(pull.std()) / stiffness, 1e-9)


def _line_width(values: Array) -> float:
    """About the sharpest lines' standard deviation, from pairs too close in time for drift to part."""
    lags = range(1, int(np.clip(40_000 // len(values), 10, len(values) // 4)))
    apart = np.concatenate([np.abs(values[lag:] - values[:-lag]) for lag in lags])
    edges = np.append(0, 1e-5 * 1.1 ** np.arange(100))
    widths = edges[20:75, None]
    pairs, middles = np.histogram(apart, edges)[0], (edges[1:] + edges[:-1]) / 2
    excess = (
        np.exp(-0.5 * (middles / widths) ** 2) - np.exp(-0.5 * (middles / (4 * widths)) ** 2) / 4
    ) @ pairs
    merit = excess / np.sqrt(widths[:, 0])
    return float(widths[np.argmax(merit >= merit.max() - 0.2 * abs(merit.max())), 0])


def _best_path(scores: Array) -> Array:
    """Viterbi's path through (blocks, shifts)."""
    count, own = len(scores), np.arange(scores.shape[1])
    total, came_from = scores[0].astype(float), np.empty(scores.shape, np.intp)
    options = np.full((4, len(own)), -np.inf)
    for block in range(1, count):
        best = int(total.argmax())
        options[0], options[3] = total, total[best] - _STEP_COST
        options[1, 1:], options[2, :-1] = total[:-1] - _CREEP_COST, total[1:] - _CREEP_COST
        choice = options.argmax(axis=0)
        came_from[block] = np.where(choice == 3, best, own + np.array([0, -1, 1, 0])[choice])
        total = options.max(axis=0) + scores[block]
    path = np.empty(count, np.intp)
    path[-1] = (total - 1e-6 * np.abs(own - len(own) // 2)).argmax()
    for block in range(count - 1, 0, -1):
        path[block - 1] = came_from[block, path[block]]
    return path


def _believable(values: Array, shift: Array, span: tuple[float, float], width: float) -> Array:
    """Without the steps that leave unlike spectra either side: those are changes of source, not of gain."""

    def likeness(one: Array, other: Array) -> float:
        densities = [np.maximum(_Template(some, span, 2 * width).density, 0) for some in (one, other)]
        return float(np.sqrt(densities[0] * densities[1]).sum() / np.sqrt(np.prod(np.sum(densities, axis=1))))

    def sharpness(shifts: Array) -> float:
        steadied = np.clip(values - shifts, *span)
        template = _Template(steadied, span, width)
        return float(template.density[template.cells(steadied)].mean())

    steps = np.diff(shift)
    for at in 1 + np.flatnonzero(steps):
        before, after = (values - shift)[:at][-_COMPARED:], (values - shift)[at:][:_COMPARED]
        longer = max(before, after, key=len)
        if len(longer) < 4 or likeness(before, after) < 0.55 * likeness(longer[::2], longer[1::2]):
            steps[at - 1] = 0
    # A step that joins two sources' lines by chance parts the lines that last through the whole run.
    for at in np.flatnonzero(np.abs(steps) > 2 * width):
        kept = np.append(-np.cumsum(steps[::-1])[::-1], 0)
        without = kept + steps[at] * (np.arange(len(kept)) <= at)
        steps[at] *= sharpness(kept) > sharpness(without)
    return np.append(-np.cumsum(steps[::-1])[::-1], 0)


def _rough(values: Array, span: tuple[float, float], width: float, reach: float) -> Array:
    """Each value's shift.

    The template grows from the run's end, since the whole run's may hold each line twice.
    """
    count, shift = len(values), np.zeros(len(values))
    shifts = np.arange(-(most := int(np.ceil(reach * _CELLS / width))), most + 1)
    known = min(count, _FIRST_TEMPLATE)
    while True:
        template, first = _Template((values - shift)[-known:], span, width), max(0, count - 4 * known)
        each = template.log[template.cells(values[first:])[:, None] - shifts]
        starts = np.linspace(
            0, len(each), int(np.clip(len(each) // _BLOCK_EVENTS, 1, _MOST_BLOCKS)) + 1
        ).astype(int)
        # Another source's lines are no change of gain: a shift must explain a block about as well as is
        # usual.
        usual = template.log[template.cells((values - shift)[-known:])].mean()
        path = _best_path(
            np.maximum(
                np.add.reduceat(each, starts[:-1]), max(0.45 * usual, usual - 1.1) * np.diff(starts)[:, None]
            )
        )
        chosen = np.repeat(path, np.diff(starts))
        for block in np.flatnonzero(np.abs(np.diff(path)) > 1):  # place each step between two events
            rows = slice(starts[np.maximum(block - 1, 0)], starts[: block + 4][-1])
            gain = np.append(0, np.cumsum(each[rows, path[block]] - each[rows, path[block + 1]]))
            chosen[rows] = np.where(np.arange(len(gain) - 1) < gain.argmax(), path[block], path[block + 1])
        shift[first:] = _believable(
            values[first:], (shifts[chosen] - shifts[chosen[-1]]) * template.cell, span, width
        )
        shift = np.clip(shift, -2 * reach, 2 * reach)
        if known == count:
            return shift
        known = count - first


def _choose_terms(candidates: Array, target: Array, favour: Array, fixed: int) -> list[int]:
    """Rows of `candidates` that explain `target`, both in units of the noise.

    The first `fixed` are always in.
    """
    chosen = list(range(fixed))
    for _ in range(2 * _MOST_TERMS):
        basis = np.linalg.qr(candidates[chosen].T)[0]
        fresh = candidates - (candidates @ basis) @ basis.T
        power = np.einsum("ij,ij->i", fresh, fresh)
        gain = (fresh @ target) ** 2 / np.maximum(
            power, 1e-9 * np.einsum("ij,ij->i", candidates, candidates) + 1e-6
        )
        best = int((gain * favour).argmax())
        if (
            gain[best] * favour[best] < (_NEXT_NEEDED if chosen else _NEEDED)
            or len(chosen) > fixed + _MOST_TERMS
        ):
            break
        chosen.append(best)
        covariance = np.linalg.pinv(candidates[chosen] @ candidates[chosen].T, hermitian=True)
        worth = (covariance @ candidates[chosen] @ target) ** 2 / np.diag(covariance)
        if (
            len(chosen) > fixed + 1 and worth[fixed:-1].min() < 0.5 * _NEXT_NEEDED
        ):  # it has made an earlier term idle
            chosen.pop(fixed + int(worth[fixed:-1].argmin()))
    return chosen


def fit_history(
    places: Array,
    values: Array,
    reach: float,
    baseline: Array | None = None,
    earlier: History = STEADY,
    sources: Array | None = None,
) -> History:
    """The history of `values`, which are logarithms of pulse size at rising `places` in the run.

    No change beyond `reach` is looked for. What `baseline` explains is left out, since the bank corrects that
    for itself. The terms of an `earlier` history, already taken out of `values`, are all fitted again.
    `sources` are from `sources_of`, if `values` are only some of the run's events.
    """
    inside = np.abs(values - np.median(values)) < 3
    picked = np.flatnonzero(inside)[:: -(-np.count_nonzero(inside) // _MOST_EVENTS)]
    places, values, count = places[picked], values[picked], len(picked)
    if count < 4 * _BLOCK_EVENTS:
        return STEADY
    width = max(_line_width(values), reach / 150)
    span = values.min() - 4 * reach - 8 * width, values.max() + 4 * reach + 8 * width
    shift = _rough(values, span, width, reach) if reach > 2 * width else np.zeros(count)
    steps = 1 + np.flatnonzero(np.abs(np.diff(shift)) > 1.5 * width / _CELLS)
    even = np.linspace(0, count, min(count // _BLOCK_EVENTS, 40) + 1)[1:-1]
    late = count - np.geomspace(_BLOCK_EVENTS, count / 4, 8)  # the end matters most
    breaks, order = np.unique(np.concatenate([even, late, steps[-40:]]).astype(int)), np.arange(count)
    fixed = [np.interp(places, earlier.places, term) for term in earlier.terms]
    drifts = [] if baseline is None else [baseline[picked] - np.median(baseline)]
    # Every function of time is zero at the end. A plain slope comes first.
    bends = np.maximum(np.append(count - 1, breaks)[:, None] - order, 0) / count
    terms = np.vstack([*fixed, *drifts, bends, order < breaks[:, None]])
    plain = np.arange(len(terms)) <= len(fixed) + len(drifts)
    for _ in range(4):
        template = _Template(values - shift, span, width)
        offsets, scatter = template.offsets(values - shift)
        # Only a change within a line counts, for a source that comes and goes takes its lines with it.
        lines = template.lines(values - shift)
        lines = split_by_source(lines, find_sources(lines) if sources is None else sources[picked])
        within, target = _about_means(terms, lines), _about_means((shift + offsets)[None], lines)[0]
        power = within.var(axis=1)
        # A false term that many events decide does little harm; one that few decide can move the whole scale.
        favour = np.where(terms.mean(axis=1) ** 2 < _HARMLESS * power, np.where(plain, 2.2, 1.7), 1)
        favour *= power > _LEAST_WITHIN * terms.var(axis=1)
        chosen = _choose_terms(within / scatter, target / scatter, favour, len(fixed))
        if not chosen:
            return STEADY
        covariance = np.linalg.pinv(within[chosen] @ within[chosen].T, hermitian=True)
        fitted = covariance @ within[chosen] @ target
        shift = np.clip(fitted @ (terms[chosen] - terms[chosen][:, -1:]), -2 * reach, 2 * reach)
    in_time = np.array([not len(fixed) <= term < len(fixed) + len(drifts) for term in chosen])
    if not in_time.any():
        return STEADY
    mean, used = terms[chosen].mean(axis=1) * in_time, terms[chosen][in_time]
    return History(
        places, fitted[in_time] @ used, scatter * float(np.sqrt(mean @ covariance @ mean)), tuple(used)
    )


def sources_of(values: Array) -> Array:
    """A number for the source of each of a steady run's events, from the logarithms of their sizes."""
    values = np.clip(values, np.median(values) - 3, np.median(values) + 3)
    width = max(_line_width(values[:: -(-len(values) // _MOST_EVENTS)]), 2e-4)
    return find_sources(
        _Template(values, (values.min() - 8 * width, values.max() + 8 * width), width).lines(values)
    )


def _about_means(rows: Array, groups: Array) -> Array:
    member = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    return rows - ((member @ rows.T) / np.maximum(np.bincount(groups), 1)[:, None])[groups].T


def wandering(values: Array, width: float, parts: int) -> tuple[Array, float]:
    """The mean offset of one line's `values` in each of a run's equal `parts`, and its error."""
    offsets, scatter = _Template(values, (values.min() - 8 * width, values.max() + 8 * width), width).offsets(
        values
    )
    return np.array([part.mean() for part in np.array_split(offsets, parts)]), scatter * (
        parts / len(values)
    ) ** 0.5
