"""Each channel's gain: held exactly, until the evidence for a change is strong."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats, Ints, Mask
from tangentd.bank import ChannelFilter
from tangentd.events import FWHM_PER_SIGMA
from tangentd.tracking import consensus
from tangentd.tracking.consensus import Peaks
from tangentd.tracking.curve import MOST_CHANGE, TERMS, Curves
from tangentd.tracking.lines import References
from tangentd.tracking.nearby import SPAN_PHOTONS, Nearby, Seen
from tangentd.tracking.omens import Omens
from tangentd.tracking.search import Search
from tangentd.tracking.sighting import Shapes

# The log odds that a change needs, and the chance that chemistry has moved a line. A gain that has just moved
# is likely to go on, but one peak alone must still not be enough.
_NEEDED = {"steady": np.log(5000), "moving": np.log(5 / consensus.FOREIGN)}
CHEMICAL_SHARE = {"steady": 0.3, "moving": 0.06}
_MOVING_PHOTONS = 3 * SPAN_PHOTONS[-1]  # on the lines, for which a gain that has moved counts as moving
_VOUCHED = 1e-3  # on the chance that a peak is foreign, once its shape or the other channels vouch for it
_BROAD_FOREIGN = 0.2  # the share of foreign peaks that are broad enough to pass for a broad line
_PLAIN_SIGMAS = 3.0  # a line this far from its place is worth vouching for
_LASTING_PHOTONS = 100  # for a line alone: over so many, a scanned beam smears it, and its K-beta has a say
_NARROW_WIDTHS = 3.0  # a narrow line has no shape to know it by, so it must be followed closely
_WITNESSES = (2, 24)  # the fewest and the most other channels that are asked
_SPECTRA_COMPARED = 6
_MOST_OF_THEM = 0.6
_LEAST_NEEDED = np.log(0.2 / consensus.FOREIGN)  # as from a peak alone, which may do if the shapes agree
_SEARCH = len(SPAN_PHOTONS)  # among the sources of evidence, after the spans
# Above these, no line has refuted a change. A distant peak must also stand out from those around it.
_UNSURE_ODDS = {"nearby": np.log(0.3), "distant": np.log(1.5)}
# The next element's ions give a whole pattern of narrow lines at least this far away, by Moseley's law.
_NEXT_ELEMENT = 0.025
_PROMINENT = 0.25  # of the events: a distant peak with fewer is just one of the sample's
_NOTABLE_FWHM = 0.6
_DIM_S = 60.0  # a channel with no sighting for this long follows the rest, if they agree


class Changes(NamedTuple):
    slot: Ints
    time_s: Floats  # the mean time of the evidence
    made_s: Floats
    x: Floats  # (n, TERMS): the new curve
    covariance: Floats  # (n, TERMS, TERMS)


class _Rows(NamedTuple):
    """Evidence to weigh. A slot may have several rows."""

    slots: Ints
    peaks: Peaks
    time_s: Floats
    prominent: Mask  # if it cannot be decided, the operator should be told


class Gains:
    """By slot."""

    def __init__(self, channels: Sequence[ChannelFilter], references: References) -> None:
        count, lines = references.sigma.shape
        self.references = references
        self.curves = Curves(channels)
        self.shapes = Shapes(references)
        self.terms = self.curves.terms(np.arange(count)[:, None], references.energy)  # (C, L, TERMS)
        self.x = np.zeros((count, TERMS))
        self.covariance = np.zeros((count, TERMS, TERMS))
        self.confirmed_s = np.full(count, np.nan)  # when a line was last seen where x expects it
        # For each span, and then the last search: a shift in eV that may be the gain's; NaN if it is not.
        self._unsure = np.zeros((count, _SEARCH + 1))
        self.jump = np.zeros(count)  # in eV: the last change that was notable, and when it was made
        self.jumped_s = np.full(count, -np.inf)
        self.events_since_confirmed = np.zeros(count)
        self._now_s = 0.0
        self._photons_since_change = np.full(count, np.inf)
        self._width = self.shapes.width.reshape(count, lines) / references.energy
        self._floor = (references.home_error / references.energy) ** 2
        self._chemical_variance = (references.chemistry / references.energy) ** 2
        self._witnesses = np.random.default_rng(0).permutation(count)[: _WITNESSES[1]]
        self._nearby = Nearby(references, self.shapes)
        self._search = Search(references, self.shapes)

    def add(self, slots: Ints, measured: Floats, time_s: Floats) -> None:
        """Take events in order of slot, and then of time."""
        energy = measured * np.exp(-self.curves.log_error(self.x[slots], slots, measured))
        on_line = self._nearby.add(slots, energy, time_s)
        self._search.add(slots, measured, time_s, on_line)
        self.events_since_confirmed += np.bincount(slots, minlength=len(self.x))
        self._photons_since_change += np.bincount(slots, on_line, len(self.x))

    def look(self, due: Mask, omens: Omens, now_s: float) -> tuple[Seen, Changes]:
        """Judge the slots that are `due`.

        Returns the sightings, as offsets from the bank's scale, and the changes that were made.
        """
        self._now_s = now_s
        seen = self._nearby.look(due, now_s)
        slots, lines = np.divmod(seen.cell, self.terms.shape[1])
        confirming = slots[
            np.abs(seen.offset) < _PLAIN_SIGMAS * np.sqrt(seen.variance) + self._width[slots, lines]
        ]
        self.confirmed_s[confirming] = now_s
        self.events_since_confirmed[confirming] = 0
        self._unsure[confirming, _SEARCH] = 0
        seen = seen._replace(offset=seen.offset + np.vecdot(self.x[slots], self.terms[slots, lines]))
        suspicion = omens.log_odds
        before = self.x.copy()
        times_s = np.full(len(self.x), np.nan)
        if len(slots):
            self._judge_spans(np.unique(slots), suspicion, times_s)
        if len(searched := self._search.due(self.events_since_confirmed)):
            self._unsure[searched, _SEARCH] = 0
            rows = self._distant_peaks(searched, omens.reshaped)
            self._decide(rows, np.full(len(rows.slots), _SEARCH), suspicion, times_s)
        changed: Ints = np.flatnonzero(np.isfinite(times_s))
        if changed.size:
            self.confirmed_s[changed] = now_s
            self.events_since_confirmed[changed] = 0
            changed = np.append(changed, self._lead_the_dim(before, now_s))
        return seen, Changes(
            slot=changed,
            time_s=np.nan_to_num(times_s[changed], nan=now_s),
            made_s=np.full(len(changed), now_s),
            x=self.x[changed],
            covariance=self.covariance[changed],
        )

    @property
    def unsure(self) -> Floats:
        """In eV: a shift that may be the gain's or the sample's; otherwise 0."""
        spans = self._unsure[:, :_SEARCH]
        largest = spans[np.arange(len(spans)), np.abs(spans).argmax(axis=1)]  # NaN, if any span refutes it
        distant = np.nan_to_num(self._unsure[:, _SEARCH])
        return np.where(distant, distant, np.nan_to_num(largest))

    def _moving(self, slots: Ints) -> Mask:
        return self._photons_since_change[slots] < _MOVING_PHOTONS

    def peaks(self, slots: Ints, offset: Floats, variance: Floats) -> Peaks:
        """For peaks (n, L, P) of which only the places are known."""
        share = np.where(self._moving(slots), CHEMICAL_SHARE["moving"], CHEMICAL_SHARE["steady"])
        return Peaks(
            offset=offset,
            variance=variance + self._floor[slots, :, None],
            chemical_share=share[:, None, None] + np.zeros(offset.shape),
            chemical_variance=self._chemical_variance[:, None] + np.zeros(offset.shape),
            foreign=consensus.foreign_density(offset, self._width[slots, :, None]),
        )

    def _judge_spans(self, slots: Ints, suspicion: Floats, changed_s: Floats) -> None:
        """Weigh each span that has news, unless its lines are plainly in their places."""
        row, span = np.nonzero(self._nearby.renewed(slots))
        self._unsure[slots[row], span] = 0
        offset, variance, time_s = np.array(self._nearby.means(slots))[:, row, span]
        pulls = offset**2 / (variance + self._floor[slots[row]])
        if (off := np.sum(np.maximum(pulls - 1, 0), axis=1) > _PLAIN_SIGMAS**2).any():
            rows = self._nearby_peaks(slots[row[off]], offset[off], variance[off], time_s[off])
            self._decide(rows, span[off], suspicion, changed_s)

    def _nearby_peaks(self, slots: Ints, offset: Floats, variance: Floats, time_s: Floats) -> _Rows:
        """From the lines' means (n, L) over some spans."""
        peaks = self.peaks(slots, offset[:, :, None], variance[:, :, None])
        row, line = np.nonzero(np.abs(offset) > _PLAIN_SIGMAS * np.sqrt(peaks.variance[:, :, 0]))
        if len(row):
            shift = offset[row, line]
            near = np.abs(shift) < _NARROW_WIDTHS * self._width[slots[row], line]
            peaks.foreign[row, line, 0] += self._search.crowding[slots[row], line] * ~near
            shapely, genuine = self._nearby.credentials(slots[row] * offset.shape[1] + line, shift)
            peaks.foreign[row, line, 0] *= np.where(shapely, _BROAD_FOREIGN, 1)
            stayed = self._stayed_elsewhere(slots[row], line, shift, time_s[row, line], self._now_s)
            known = self.references.known[line] & (self.references.broad[line] | near)
            known &= variance[row, line] < self._width[slots[row], line] ** 2 / _LASTING_PHOTONS
            peaks.foreign[row, line, 0] *= np.where(genuine & (known | stayed), _VOUCHED, 1)
            peaks.chemical_share[row, line, 0] *= np.where(stayed, _VOUCHED, 1)
        self._add_strangers(slots, peaks)
        mean_time_s = np.vecdot(time_s, 1 / variance) / np.sum(1 / variance, axis=1)
        return _Rows(
            slots, peaks, mean_time_s, (np.abs(offset) < _PLAIN_SIGMAS * self._width[slots]).all(axis=1)
        )

    def _distant_peaks(self, slots: Ints, reshaped: Mask) -> _Rows:
        measured, time_s = self._search.latest(slots)
        each = np.repeat(slots, measured.shape[1])
        log_error = self.curves.log_error(self.x[each], each, measured.ravel()).reshape(measured.shape)
        present = (self.terms[slots] @ self.x[slots, :, None])[:, :, 0]
        found = self._search.find(slots, measured * np.exp(-log_error), present, time_s)
        peaks = self.peaks(slots, found.offset, found.variance)
        away = np.abs(found.offset) > _PLAIN_SIGMAS * self._width[slots, :, None]
        peaks.foreign[:] += found.crowding * away
        peaks.foreign[:] *= np.where(found.shapely, _BROAD_FOREIGN, 1)
        away &= np.isfinite(found.variance)
        row, line, _ = places = np.nonzero(away)
        genuine = found.pure[places] & self.references.known[line] & self.references.broad[line]
        alone = self._only_here(slots[row], line, found.offset[places], time_s[row])
        peaks.foreign[places] *= np.where(genuine | alone, _VOUCHED, 1)
        from_bank = np.abs(found.offset[places] + present[row, line])
        of_ions = ~self.references.broad[line] & (from_bank > _NEXT_ELEMENT) & ~(alone | reshaped[slots[row]])
        peaks.foreign[places] /= np.where(of_ions, _VOUCHED, 1)
        self._add_strangers(slots, peaks)
        # Small changes are left to the spans, which forget old events more gently.
        rows = away.any(axis=(1, 2))
        prominent = (away & (found.share > _PROMINENT)).any(axis=(1, 2))
        return _Rows(slots[rows], peaks.of(rows), time_s[rows], prominent[rows])

    def _add_strangers(self, slots: Ints, peaks: Peaks) -> None:
        row, line, _ = places = np.nonzero(np.isfinite(peaks.variance))
        log_energy = np.log(self.references.energy[line]) + peaks.offset[places]
        peaks.foreign[places] += self.references.stranger_density(log_energy, self._width[slots[row], line])

    def _only_here(self, slots: Ints, lines: Ints, offset: Floats, since_s: Floats) -> Mask:
        """Whether most other channels lack each peak, and have one about as strong at its line instead."""
        others = self._witnesses[:_SPECTRA_COMPARED, None]

        def share(of: Ints, moved: Floats | float) -> Floats:
            log_error = np.vecdot(self.x[of], self.terms[of, lines])
            measured = self.references.energy[lines] * np.exp(log_error + moved)
            return self._search.share_near(of, measured, self._width[of, lines], since_s)

        if len(self.x) <= _WITNESSES[0] or not len(slots):
            return np.zeros(len(slots), bool)
        here = share(slots, offset)
        theirs = share(others, 0)
        differ = (share(others, offset) < here / 4) & (theirs > here / 2) & (share(slots, 0) < theirs / 4)
        asked = np.isfinite(theirs) & (others != slots)
        return differ.sum(axis=0) >= np.maximum(_MOST_OF_THEM * asked.sum(axis=0), _WITNESSES[0])

    def _stayed_elsewhere(
        self, slots: Ints, lines: Ints, offset: Floats, time_s: Floats, now_s: float
    ) -> Mask:
        """Whether most other channels saw each line in its place, at about the same time."""
        fewest = _WITNESSES[0]
        if len(self.x) <= fewest or not len(slots):
            return np.zeros(len(slots), bool)
        others = self._witnesses
        theirs, variance, their_time_s = (part[:, :, lines] for part in self._nearby.means(others))
        apart_s = np.where(np.isfinite(variance), np.abs(their_time_s - time_s), np.inf)
        span = apart_s.argmin(axis=1)[:, None]
        theirs, variance, apart_s = (
            np.take_along_axis(p, span, axis=1)[:, 0] for p in (theirs, variance, apart_s)
        )
        asked = (apart_s < (now_s - time_s) / 3 + 1) & (others[:, None] != slots)
        # Each votes by how much likelier its own offset is if the line has stayed.
        votes = (
            np.clip((offset**2 - 2 * offset * theirs) / (2 * variance), -_PLAIN_SIGMAS, _PLAIN_SIGMAS) * asked
        )
        still = asked & (np.abs(theirs) < np.abs(offset) / 4 + np.sqrt(variance))
        return (votes.sum(axis=0) >= fewest * _PLAIN_SIGMAS) & (
            still.sum(axis=0) > _MOST_OF_THEM * asked.sum(axis=0)
        )

    def _decide(self, rows: _Rows, sources: Ints, suspicion: Floats, changed_s: Floats) -> None:
        """Change each slot's x by its best row, if that is good enough, and note its time in `changed_s`."""
        slots, peaks, time_s, prominent = rows
        if not len(slots):
            return
        verdict = consensus.weigh(peaks, self.terms[slots], self.covariance[slots])
        moved = (self.terms[slots] @ verdict.change[:, :, None])[:, :, 0]
        going_on = self._moving(slots) & (np.abs(moved) < _PLAIN_SIGMAS * self._width[slots]).all(axis=1)
        needed = np.where(going_on, _NEEDED["moving"], _NEEDED["steady"] - suspicion[slots])
        margin = verdict.log_odds - np.maximum(needed, _LEAST_NEEDED)
        at_peaks = np.where(np.isfinite(peaks.variance).any(axis=2), moved, 0)
        shift = self.notable_shift(slots, at_peaks, _NOTABLE_FWHM)
        distant = sources == _SEARCH
        refuted = verdict.log_odds < np.where(distant, _UNSURE_ODDS["distant"], _UNSURE_ODDS["nearby"])
        self._unsure[slots, sources] = np.where(refuted & (shift != 0), np.nan, shift * prominent)

        margin[np.abs(self.x[slots, 0] + verdict.change[:, 0]) > MOST_CHANGE] = -1
        order = np.argsort(-margin, kind="stable")[: np.count_nonzero(margin > 0)]
        slots, first = np.unique(slots[order], return_index=True)
        self.x[slots] += verdict.change[order[first]]
        self.covariance[slots] = verdict.covariance[order[first]]
        changed_s[slots] = time_s[order[first]]
        self.restart(slots)
        jumped = shift[order[first]] != 0
        self.jump[slots[jumped]] = shift[order[first]][jumped]
        self.jumped_s[slots[jumped]] = self._now_s

    def notable_shift(self, slots: Ints, moved: Floats, widths: float) -> Floats:
        """For lines that have `moved` (n, L): the largest shift in eV, if any is over so many FWHM; or 0."""
        shifts = np.expm1(moved) * self.references.energy
        notable = (np.abs(shifts) > widths * FWHM_PER_SIGMA * self.references.sigma[slots]).any(axis=1)
        return shifts[np.arange(len(slots)), np.abs(shifts).argmax(axis=1)] * notable

    def restart(self, slots: Ints) -> None:
        """For slots whose x has just changed."""
        self._unsure[slots] = 0
        self._photons_since_change[slots] = 0
        self._nearby.restart(slots)
        self._search.restart(slots)

    def _lead_the_dim(self, before: Floats, now_s: float) -> Ints:
        """Channels with too few photons to judge take the median change of the rest. Returns them."""
        bright = now_s - self.confirmed_s < _DIM_S
        if bright.all() or bright.sum() <= _WITNESSES[0]:
            return np.zeros(0, np.intp)
        common = np.median(self.x[bright], axis=0)
        if np.median(np.abs(self.x[bright, 0] - common[0])) > abs(common[0]) / 3:
            return np.zeros(0, np.intp)
        change = common - np.median(before[bright], axis=0)
        self.x[~bright] += change
        return np.flatnonzero(~bright & change.any())
