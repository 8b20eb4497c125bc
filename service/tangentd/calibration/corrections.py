"""How a pulse's gain depends on its baseline, its arrival time and its place in the run.

None of these can change a photon's energy, so any trend within a line is the detector's. All are fitted in
one regression, so that none stands in for another:

    log gain = drift(size) * baseline + sum over k of arrival_k(size) * arrival^k + history(time, energy)
               + warmth(energy) * slow tails

The first two go into the bank, and must predict stretches of time that they were not fitted to. The history
only refers the run to its end, and must predict lines that it was not fitted to. Slow tails raise
the baseline too, but change the gain by another amount, which is left to the model of tails.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import CORRECTION_TERMS
from tangentd.calibration.anchors import Sighting
from tangentd.calibration.history import Stretches
from tangentd.calibration.line_groups import LineGroups, group_events, with_listed_lines
from tangentd.calibration.regression import (
    NEEDED_GAIN,
    Family,
    Fitted,
    fit_families,
    variance_over_amplitudes,
)
from tangentd.calibration.scale import Measures, Scale
from tangentd.calibration.size_functions import NODES, by_size, interpolation, smooth_prior

# Among `correction_terms`.
CONSTANT = 0
DRIFT = 1
ARRIVAL = slice(2, None)
_MOST_EVENTS = 20_000
_MOST_ROUNDS = 9
_FIRST_NEEDED_GAIN = 1.0
_SETTLED = 0.05  # of the detector's standard deviation: the rms change that ends the rounds
_SHARP = 0.3  # likewise, the change at which the lines are taken to be sharp
FOLDS = 5
_SIZE_LENGTHS = (0.15, 0.5, 1.5)  # of the priors in size: one line's own, a few lines', and all of theirs
_ARRIVAL_DECAY = 0.6  # of the prior, from each order of arrival time to the next
# The share of the detector's variance that a change in time must remove. A smaller one foretells little, and
# would cost the drift correction and the end's gain more than it is worth.
_WORTHWHILE_HISTORY = 0.06
_ONE_LINE_SHARE = 0.95
_ROUNDING = 1e-6
_HISTORY_WAVES = 6
_HISTORY_SLOPES = (0.2, 1.0)  # of the priors: a change's slope in log energy, over the change
_UNSEEN_STEPS = np.geomspace(2e-5, 2e-3, 11)  # rms steps of gain when a source changes, all as likely


@dataclass(frozen=True)
class LonePulses:
    """A run's clean pulses, in order of time."""

    place: Ints  # the record's number in the run
    size: Floats  # with the stretches' steps taken out
    terms: Floats  # (n, CORRECTION_TERMS): `correction_terms`; those that may not be used are 0
    stretches: Stretches
    warmth: Floats | None = None  # of any slow tails, less the usual, at every place in the run

    @property
    def arrival(self) -> Floats:
        return self.terms[:, ARRIVAL][:, 0]

    def some(self, rows: Ints | slice) -> "LonePulses":
        return LonePulses(self.place[rows], self.size[rows], self.terms[rows], self.stretches, self.warmth)


@dataclass(frozen=True)
class GainModel:
    table: Floats  # (NODES, CORRECTION_TERMS): the gain to apply for each term, by size
    steadying: Floats  # (n,): the gain that refers each pulse to the run's end
    place: Ints  # (n,): of each pulse in the run
    history: Floats  # (n,): the log gain there in the middle of the spectrum, against the end's
    end_error: float  # of the log gain at the end, against the whole run's
    untied: Floats  # for each listed line: the error of its log gain from steps that no line could show

    def log_gain_at(self, place: Ints) -> Floats:
        return np.interp(place, self.place, self.history)


def table_gain(table: Floats, size: Floats, terms: Floats) -> Floats:
    """The gain that a table (NODES, m) gives pulses with these `terms` (n, m)."""
    return 1 + np.vecdot(interpolation(size) @ table, terms)


def term_modes(terms: Floats) -> dict[str, Floats]:
    """The sums of `correction_terms` that are fitted, as (CORRECTION_TERMS, modes) for each family.

    Those of arrival are Legendre polynomials over the times seen, each with a mean of zero.
    """
    arrival = terms[:, ARRIVAL][:, 0]
    orders = range(1, CORRECTION_TERMS - 1)
    modes = np.zeros((CORRECTION_TERMS, len(orders)))
    for order in orders if arrival.any() else ():
        powers = Legendre.basis(order, np.quantile(arrival, [0.005, 0.995])).convert(kind=Polynomial).coef
        modes[ARRIVAL][:order, order - 1] = powers[1:]
    modes[CONSTANT] = -terms.mean(axis=0) @ modes
    return {"drift": np.eye(CORRECTION_TERMS)[:, [DRIFT]], "arrival": modes}


def term_priors(modes: int) -> list[Floats]:
    """The shapes of prior for some modes' coefficients, which are smooth in size."""
    decay = np.diag(_ARRIVAL_DECAY ** np.arange(modes))
    return [np.kron(decay, smooth_prior(length)) for length in _SIZE_LENGTHS]


def _waves(through: Floats) -> Floats:
    """(n, waves): a slope, then cosines, over a run that goes from 0 to 1. All are zero at its end."""
    number = np.arange(1, _HISTORY_WAVES)
    return np.column_stack([through - 1, np.cos(np.pi * number * through[:, None]) - (-1.0) ** number])


def _wave_priors() -> list[Floats]:
    """Amplitudes of `_waves` for a steady slope, and for a gain that bends smoothly.

    Quicker wandering would make the end's gain a matter of its last few photons, and foretells nothing.
    """
    number = np.arange(1.0, _HISTORY_WAVES)
    return [np.append(1, 0 * number), np.append(1, 0.5 / number**2)]


class _Design:
    """The families' columns for any pulses, as log gains."""

    def __init__(self, pulses: LonePulses, energies: Floats, watched: Mask) -> None:
        """The history is held outside the span of the `watched` pulses, which lie on listed lines."""
        stretches = pulses.stretches
        self._places = pulses.place[watched]
        self._middle = float(np.median(energies))
        self.modes = term_modes(pulses.terms)
        steps = np.diff(stretches.log_gain)
        self._steps = stretches.starts[1:][steps != 0]
        self._changes = stretches.starts[1:]
        self._warmth = pulses.warmth
        self.shapes = {
            "steps": [np.kron(np.diag(np.abs(steps[steps != 0])), np.eye(2))],
            **{name: term_priors(modes.shape[1]) for name, modes in self.modes.items()},
            "history": [
                np.kron(np.diag(prior)[:, prior > 0], np.diag([1, slope]))
                for prior in _wave_priors()
                for slope in _HISTORY_SLOPES
            ],
            "warmth": [np.diag([1, slope]) for slope in _HISTORY_SLOPES],
            "changes": [np.eye(len(self._changes))],
        }

    def in_time(self, place: Ints, energies: Floats | float) -> dict[str, Floats]:
        """The families that are functions of time, each zero for a usual pulse at the run's end."""
        warmth = np.zeros(len(place)) if self._warmth is None else self._warmth[place]
        across = np.column_stack([np.ones(len(place)), np.log(energies / self._middle) + 0 * place])
        through = np.interp(place, self._places, np.linspace(0, 1, len(self._places)))

        def with_slope(terms: Floats) -> Floats:
            return (terms[:, :, None] * across[:, None]).reshape(len(place), 2 * terms.shape[1])

        return {
            "steps": with_slope(place[:, None] < self._steps),
            "history": with_slope(_waves(through)),
            "warmth": with_slope(warmth[:, None]),
            "changes": (place[:, None] < self._changes).astype(float),
        }

    def in_bank(self, terms: Floats, size: Floats) -> dict[str, Floats]:
        return {name: by_size(terms @ modes, size) for name, modes in self.modes.items()}

    def table(self, coefficients: dict[str, Floats]) -> Floats:
        table = np.zeros((len(NODES), CORRECTION_TERMS))
        for name in self.modes.keys() & coefficients.keys():
            table -= (self.modes[name] @ coefficients[name].reshape(-1, len(NODES))).T
        return table


def _total(columns: dict[str, Floats], coefficients: dict[str, Floats]) -> Floats:
    rows = len(next(iter(columns.values())))
    return sum(
        (columns[name] @ coefficients[name] for name in columns if name in coefficients), np.zeros(rows)
    )


def _line_folds(columns: Floats, size: Floats) -> Ints:
    """Lines are dealt to the folds in order of energy.

    If one line alone bears on the whitened `columns`, it must do with its own other events.
    """
    rank = np.unique(size, return_inverse=True)[1]
    information = np.bincount(rank, np.sum(columns**2, axis=1), minlength=1)
    alone = information.max() > _ONE_LINE_SHARE * information.sum()
    return (np.arange(len(rank)) if alone else rank) % FOLDS


def _regress(
    design: _Design,
    pulses: LonePulses,
    groups: LineGroups,
    scale: Scale,
    sharpness: Floats,
    last: dict[str, Floats],
    needed: float,
) -> tuple[Fitted, list[Family], Floats]:
    """`sharpness` is each pulse's energy over its standard deviation; `last` is the last round's fit."""
    pulses = pulses.some(groups.rows)
    # Every term is taken at its line's own size. A term that varied across a line could squeeze it.
    size, sharpness = groups.mean_in_line(np.column_stack([pulses.size, sharpness[groups.rows]])).T
    columns = design.in_time(pulses.place, scale.energy_at(size)) | design.in_bank(pulses.terms, size)
    by_time = np.arange(len(size)) * FOLDS // len(size)
    white = {
        name: groups.whiten(sharpness[:, None] * terms) for name, terms in columns.items() if terms.any()
    }
    # Where no line spans a change in a term, whitening leaves only rounding, which must not be fitted.
    white = {
        name: terms
        for name, terms in white.items()
        if abs(terms).max() > _ROUNDING * abs(columns[name]).max()
    }
    by_line = {name: _line_folds(terms, size) for name, terms in white.items()}
    worthwhile = NEEDED_GAIN + _WORTHWHILE_HISTORY * groups.weight.sum()
    tests = [
        ("steps", None, 0.0),
        ("drift", by_time, needed),
        ("warmth", by_time, needed),
        ("arrival", by_time, needed),
        ("history", by_line.get("history"), worthwhile),
        ("changes", by_line.get("changes"), worthwhile),
        ("history", by_line.get("history"), worthwhile),  # again, since it may have stood in for a step
    ]
    families = [
        Family(name, white[name], design.shapes[name], folds, needed)
        for name, folds, needed in tests
        if name in white
    ]
    target = groups.whiten((groups.offset + sharpness * _total(columns, last))[:, None])[:, 0]
    return fit_families(families, target), families, target


def fit_gain(pulses: LonePulses, scale: Scale, measures: Measures, lines: Sequence[Sighting]) -> GainModel:
    """Each round takes the lines' shapes from the last round's corrected energies, and fits again."""
    energies = np.maximum(scale.energy_at(pulses.size), 1e-3)
    chosen = slice(None, None, -(-len(energies) // _MOST_EVENTS))
    some = pulses.some(chosen)
    raw = energies[chosen]
    stretch = some.stretches.of(some.place)
    source = np.unique(some.stretches.source[stretch], return_inverse=True)[1]
    design = _Design(some, raw, with_listed_lines(raw, source, lines))
    in_sigmas = np.cumsum(np.gradient(measures.size) / measures.sigma)
    sharpness = raw * np.interp(raw, scale.energy, np.gradient(in_sigmas, scale.energy))
    columns = design.in_time(some.place, raw) | design.in_bank(some.terms, some.size)
    coefficients = {"drift": np.full(len(NODES), some.stretches.baseline_slope)}
    # The drift is one factor until the lines are sharp, since a weak one that is smeared seems to have none.
    one_factor = bool(some.terms.any())
    for round_number in range(_MOST_ROUNDS):
        # An effect blurs the lines that are to show it, so the first round asks less of it.
        needed = NEEDED_GAIN if round_number else _FIRST_NEEDED_GAIN
        design.shapes["drift"] = [np.ones((len(NODES), 1))] if one_factor else term_priors(1)
        log_gain = _total(columns, coefficients)
        position = np.interp(raw, scale.energy, in_sigmas) - sharpness * log_gain
        groups = group_events(raw * (1 - log_gain), position, source, stretch, lines)
        fitted, families, target = _regress(design, some, groups, scale, sharpness, coefficients, needed)
        coefficients = fitted.coefficients
        change = np.std(sharpness * (_total(columns, coefficients) - log_gain))
        if change < _SETTLED and not one_factor:
            break
        one_factor &= change > _SHARP and round_number < _MOST_ROUNDS // 2
    when = np.array([_when_seen(columns["changes"], groups, line) for line in range(len(lines))])
    in_middle = design.in_time(pulses.place, float(np.median(energies)))
    del in_middle["warmth"]
    return GainModel(
        table=design.table(coefficients),
        steadying=1 - _total(design.in_time(pulses.place, energies), coefficients),
        place=pulses.place,
        history=_total(in_middle, coefficients),
        end_error=fitted.error_of({name: rows.mean(axis=0) for name, rows in in_middle.items()}),
        untied=_untied(families, coefficients, target, when),
    )


def _untied(families: list[Family], coefficients: dict[str, Floats], target: Floats, when: Floats) -> Floats:
    """For lines seen `when` (lines, changes): the error from steps that the changes of source may hide."""
    columns = {family.name: family.columns for family in families}
    steps = columns.pop("changes", np.zeros((len(target), when.shape[1])))
    left = target - _total({"": target[:, None]} | columns, coefficients)
    return np.sqrt(variance_over_amplitudes(steps, left, _UNSEEN_STEPS, when))


def _when_seen(before: Floats, groups: LineGroups, line: int) -> Floats:
    """The share of a listed line's events that came `before` (n, changes) each change of source."""
    rows = groups.rows[groups.line == line]
    return before[rows].mean(axis=0) if len(rows) else before.mean(axis=0)
