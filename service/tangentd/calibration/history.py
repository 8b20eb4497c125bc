"""A calibration run in time: where its spectrum changes, and whether that is a step of gain or a new source.

This needs no line's identity, so it can come before the pulse model, which a large step would double.
A step of gain moves the whole spectrum and leaves it as it was. Anything else is another source, whose gain
this cannot tell. Smaller and slower changes are left to `corrections`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tangentd.arrays import Floats, Ints
from tangentd.spectra.templates import Density

WIDEST_CHANGE = 0.03
_LEAST_EVENTS = 40
_WIDEST_SPECTRUM = 3.0  # in the logarithm of size, from the median: further events are strays

# Dividing the run. Spectra are counted in bins of equal counts, and blocks of events are joined.
_BIN_EVENTS = 15
_MOST_BINS = 64
_BLOCK_EVENTS = 8
_MOST_BLOCKS = 200
_BIN_PRIOR = 0.5  # counts: Jeffreys' prior for a bin's share
_DIVISION_COST = 8.0  # in log evidence, since there are many places to try

# Comparing two stretches.
_COMPARED_EVENTS = 1000
_RECENT_SOURCES = 12
_ALIKE = 0.8  # the correlation of two spectra's peaks, from which they are one source's
_LEAST_STEP = 2.5  # line widths: less does not double a line, and is left to `corrections`
_UNEVENNESS = 0.15  # of a step: a change in the detector moves the lines by this much more or less
_STAYED_SIGMAS = 4.0
_ON_A_LINE = 10.0  # times the density where a step would put the event, plus this many events:
_STRAY_EVENTS = 0.3

# The lines' width.
_GAP_EDGES = np.append(0, 1e-5 * 1.1 ** np.arange(100))  # between two events' logarithms
_NEARLY_BEST = 0.2
_OWN_PEAKINESS = 0.75  # an event's own kernel, less its share of the continuum's


@dataclass(frozen=True)
class Stretches:
    """A run, in stretches of one spectrum and one gain."""

    starts: Ints  # (m,): the place in the run at which each begins
    source: Ints  # (m,): a number for its kind of spectrum
    log_gain: Floats  # (m,): against the last stretch's
    baseline_slope: float = 0.0  # of the log gain, if that explains what would otherwise be steps

    def of(self, places: Ints) -> Ints:
        """The stretch that each place lies in."""
        return np.searchsorted(self.starts[1:], places, side="right")

    def log_gain_at(self, places: Ints) -> Floats:
        return self.log_gain[self.of(places)]

    @property
    def steps(self) -> int:
        return int(np.count_nonzero(np.diff(self.log_gain)))


STEADY = Stretches(np.zeros(1, np.intp), np.zeros(1, np.intp), np.zeros(1))


def find_stretches(places: Ints, values: Floats, reach: float, baseline: Floats | None = None) -> Stretches:
    """From `values`, the logarithms of pulse size at rising `places` in the run.

    No step beyond `reach` is looked for. If the `baseline` explains the steps, they are left to the bank's
    drift correction, which will also hold after the run.
    """
    usual = np.abs(values - np.median(values)) < _WIDEST_SPECTRUM
    places = places[usual]
    values = values[usual]
    if len(values) < _LEAST_EVENTS:
        return STEADY
    width = max(_line_width(values), WIDEST_CHANGE / 150)
    found = _stretches(places, values, width, reach)
    if baseline is None or not found.steps:
        return found
    baseline = baseline[usual]
    slope = _slope_within_sources(baseline, found.log_gain_at(places), found.source[found.of(places)])
    by_baseline = values - slope * baseline
    as_sharp = _peak_power(by_baseline, width) > _ALIKE * _peak_power(
        values - found.log_gain_at(places), width
    )
    other = _stretches(places, by_baseline, width, reach)
    if other.steps or not as_sharp:
        return found
    return Stretches(other.starts, other.source, other.log_gain, slope)


def _slope_within_sources(baseline: Floats, log_gain: Floats, source: Ints) -> float:
    apart = baseline - (np.bincount(source, baseline) / np.bincount(source))[source]
    return float(apart @ log_gain / (apart @ apart + 1e-9))


def _line_width(values: Floats) -> float:
    """About the sharpest lines' standard deviation, from pairs too close in time for drift to part."""
    lags = range(1, int(np.clip(40_000 // len(values), 10, len(values) // 4)))
    apart = np.concatenate([np.abs(values[lag:] - values[:-lag]) for lag in lags])
    edges = _GAP_EDGES
    pairs = np.histogram(apart, edges)[0]
    widths = edges[20:75]
    scaled = (edges[1:] + edges[:-1]) / 2 / widths[:, None]
    # Pairs within a width, less those that a flat spectrum would give, over their counting error.
    merit = (np.exp(-0.5 * scaled**2) - np.exp(-0.5 * (scaled / 4) ** 2) / 4) @ pairs / np.sqrt(widths)
    return float(widths[np.argmax(merit >= merit.max() - _NEARLY_BEST * abs(merit.max()))])


def _stretches(places: Ints, values: Floats, width: float, reach: float) -> Stretches:
    """Going back from the end, each stretch is a known source at some gain, or else a new one."""
    starts = _divide(values)
    spectra: list[Floats] = []  # of each source, at the final gain
    source = np.zeros(len(starts), np.intp)
    log_gain = np.zeros(len(starts))
    shift = 0.0
    for number, stretch in reversed(list(enumerate(np.split(values, starts[1:])))):
        recent = range(len(spectra))[-_RECENT_SOURCES:]
        matches = [(*_match(stretch - shift, spectra[known], width, reach), known) for known in recent]
        likeness, step, known = max(matches, default=(0.0, 0.0, 0))
        if likeness < _ALIKE:
            step = 0.0
            known = len(spectra)
            spectra.append(values[:0])
        shift += step
        source[number] = known
        log_gain[number] = shift
        spectra[known] = np.append(spectra[known], stretch - shift)
    return Stretches(places[starts], source, log_gain)


def _divide(values: Floats) -> Ints:
    """The first event of each stretch, in the division of greatest evidence (Scargle's Bayesian blocks).

    Within a stretch, events fall in bins with fixed but unknown shares. With counts n_b in B bins, n in all,
    and a prior a for each, its log evidence is

        sum over b of log[Gamma(n_b + a) / Gamma(a)] - log[Gamma(n + B a) / Gamma(B a)].

    The best division up to any event is the best one up to an earlier event, plus one stretch, less its cost.
    """
    count = len(values)
    bins = int(np.clip(count // _BIN_EVENTS, 4, _MOST_BINS))
    bin_of = np.argsort(np.argsort(values, kind="stable")) * bins // count
    even = np.linspace(0, count, min(count // _BLOCK_EVENTS, _MOST_BLOCKS) + 1)
    late = count - np.geomspace(_BLOCK_EVENTS, count / 4, 12)  # the end matters most
    edges = np.unique(np.concatenate([even, late]).astype(np.intp))
    below = np.cumsum([np.bincount(part, minlength=bins) for part in np.split(bin_of, edges[:-1])], axis=0)
    log_gamma = special.gammaln(np.arange(count + 1) + _BIN_PRIOR) - special.gammaln(_BIN_PRIOR)
    best = np.zeros(len(edges))  # the evidence of the best division up to each edge
    begins = np.zeros(len(edges), np.intp)  # and where its last stretch begins
    for end in range(1, len(edges)):
        evidence = log_gamma[below[end] - below[:end]].sum(axis=1)
        evidence -= special.gammaln(edges[end] - edges[:end] + bins * _BIN_PRIOR)
        evidence += special.gammaln(bins * _BIN_PRIOR) + best[:end] - _DIVISION_COST
        begins[end] = evidence.argmax()
        best[end] = evidence.max()
    cuts = [len(edges) - 1]
    while cuts[0]:
        cuts.insert(0, begins[cuts[0]])
    starts = edges[cuts]
    for number in range(1, len(starts) - 1):
        starts[number] = _exact_cut(bin_of, *starts[number - 1 : number + 2])
    return starts[:-1]


def _exact_cut(bin_of: Ints, first: int, cut: int, stop: int) -> int:
    """The likeliest event for the change between two stretches, given their spectra."""
    before, after = (
        np.log((np.bincount(bin_of[part], minlength=_MOST_BINS) + _BIN_PRIOR) / (part.stop - part.start))
        for part in (slice(first, cut), slice(cut, stop))
    )
    odds = np.cumsum((before - after)[bin_of[first:stop]])
    return first + 2 + int(odds[1:-2].argmax()) if stop - first > 4 else cut


def _peakiness(spectrum: Floats, at: Floats, width: float) -> Floats:
    """The density of a spectrum's events at some values, less its continuum's."""
    return Density(spectrum, width).at(at) - Density(spectrum, 4 * width).at(at) / 4


def _peak_power(values: Floats, width: float) -> float:
    """The mean `_peakiness` that one event has at another. None is paired with itself."""
    return float(_peakiness(values, values, width).mean() - _OWN_PEAKINESS) / max(len(values) - 1, 1)


def _correlation(one: Floats, other: Floats, width: float) -> float:
    """Of two spectra's peaks. Few counts do not bias it."""
    one_power = _peak_power(one, width)
    other_power = _peak_power(other, width)
    if min(one_power, other_power) <= 0:
        return 0.0
    return float(_peakiness(other, one, width).mean() / len(other) / np.sqrt(one_power * other_power))


def _match(stretch: Floats, spectrum: Floats, width: float, reach: float) -> tuple[float, float]:
    """How like the `spectrum` a stretch is, and the step of gain that makes it so."""
    probe = stretch[:: -(-len(stretch) // _COMPARED_EVENTS)]
    shifts = width / 3 * np.arange(-(most := int(3 * reach / width)), most + 1)
    step = float(shifts[_peakiness(spectrum, probe - shifts[:, None], width).mean(axis=1).argmax()])
    if abs(step) <= _LEAST_STEP * width or not _explains_spectrum(probe, spectrum, step, width):
        step = 0.0
    return _correlation(probe - step, spectrum, np.hypot(_LEAST_STEP * width, _UNEVENNESS * step)), step


def _explains_spectrum(stretch: Floats, spectrum: Floats, step: float, width: float) -> bool:
    """Whether a step makes the stretch as a whole far likelier under the `spectrum`, and no line has stayed.

    Its rival is any shift that is too small to be a step, since a broad peak hardly tells one from the other.
    A line that stayed shows as events that lie on a line only without the step. Chance would put as many at
    twice the step.
    """
    density = Density(spectrum, np.hypot(width, _UNEVENNESS * step))
    shifts = np.append([step, 2 * step, 0], _LEAST_STEP * width * np.linspace(-1, 1, 10))
    at_shift = density.at(stretch - shifts[:, None])
    with_step, _, *without = np.log(at_shift + _STRAY_EVENTS).sum(axis=1)
    by_chance, stayed = np.count_nonzero(at_shift[1:3] > _ON_A_LINE * (at_shift[0] + _STRAY_EVENTS), axis=1)
    none_stayed = stayed - by_chance <= _STAYED_SIGMAS * np.sqrt(stayed + by_chance)
    return bool(none_stayed and with_step - max(without) > _DIVISION_COST)
