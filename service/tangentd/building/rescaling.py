"""A new energy scale for a bank's pulse models, from events that it made."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from tangentd.arrays import Floats, Mask
from tangentd.bank import Bank, ChannelFilter, Corrections, Limits
from tangentd.building import limits as bounds
from tangentd.building.array import NothingBuilt, assemble
from tangentd.building.checks import doubts, doubts_of_precision
from tangentd.building.describe import Predictions, line_fits, line_summaries, spectrum, worst_error
from tangentd.building.findings import ScaleFindings
from tangentd.building.preparation import gain_reach
from tangentd.building.settings import Settings
from tangentd.building.watched import with_watched_lines
from tangentd.calibration.anchors import scale_through
from tangentd.calibration.corrections import CONSTANT, DRIFT, LonePulses
from tangentd.calibration.history import find_stretches
from tangentd.calibration.procedure import calibrate
from tangentd.calibration.scale import Measures, Scale
from tangentd.errors import BuildError, TangentdError
from tangentd.events import FWHM_PER_SIGMA, Flag
from tangentd.filtering.size_tables import correction_terms
from tangentd.filtering.surfaces import Surfaces
from tangentd.formats.linefile import entry_of
from tangentd.naming.identify import Identity, UnsureMatch, identify
from tangentd.pulse_model.assembly import GRID, height_table
from tangentd.pulse_model.pulses import MIN_PULSES, Envelope
from tangentd.records import Array
from tangentd.summary import watched_lines
from tangentd.tracking.curve import MOST_CHANGE
from tangentd.version import __version__
from tangentd.workers import local_workers

COLUMNS = (
    "channel",
    "time_ns",
    "energy",
    "energy_optimal",
    "baseline",
    "residual_rms",
    "flags",
    "grade",
    "gain",
)
_MOST_EVENTS = 50_000  # of a channel: its latest
_MOST_IN_ALL = 3_000_000  # or fewer, for a large array
_MISFIT_SHARE = 0.05  # of lone pulses: from here, the model may no longer fit them
# Times the build's residual.
_DOUBTFUL_MISFIT = 1.6
_MOST_MISFIT = 6.0
_MISFIT = Flag.PILEUP | Flag.GAIN_CHANGED
_MARGIN = 0.97  # by which the trusted range grows past a new line
PATTERN_LINES = 3  # fewer fit any element's K-alpha and K-beta
_BORNE_OUT = 6.0  # in log odds for each line: a pattern that is one element out does not reach this
_BETTER_SIGMAS = 2.0  # a new scale is the better one if the old is off by this many of its errors
OTHER_SOURCE = "the source seems to be another"
_Events = Mapping[str, Array]


class Rescaled(NamedTuple):
    channel: ChannelFilter
    objection: str | None  # a doubt for which the earlier scale may be the better one


def _measures(channel: ChannelFilter) -> Measures:
    quiet = int(np.count_nonzero(channel.weights.baseline))
    tangents = (
        Surfaces([channel.surface]).tangents(np.zeros(len(GRID), np.intp), GRID, 0 * GRID).astype(float)
    )
    pulses = tangents[:, 0] @ channel.basis
    pulses = np.sign(channel.by_size.peak[-1]) * (pulses - (pulses @ channel.weights.baseline)[:, None])
    speed = np.linalg.norm(tangents[:, 1], axis=1)
    known = channel.summary["lines"][-1]
    rms = known["pulse_rms"] / np.interp(known["energy"] + known["residual"], channel.by_size.energy, GRID)
    sigma = channel.by_size.sigma / np.gradient(channel.by_size.energy, GRID)
    return Measures(
        GRID,
        pulses[:, quiet:].sum(axis=1),
        rms * GRID,
        np.append(0, np.cumsum(speed[1:] + speed[:-1])),
        sigma,
    )


def _drift_gain(table: Floats, size: Floats, baseline: Floats, limits: Limits[float]) -> Floats:
    """The gain that one of a bank's tables of corrections gives for the baseline alone."""
    drift = correction_terms(np.zeros(len(size)), baseline, limits)[:, DRIFT]
    return 1 + drift * np.interp(size, np.linspace(0, 1, len(table)), table[:, DRIFT])


def _sizes(channel: ChannelFilter, events: _Events) -> Floats:
    """With no tracking, and with no correction for the baseline."""
    energy = (events["energy"] / events["gain"]).astype(float)
    size = np.interp(energy, channel.by_size.energy, GRID)
    energy /= _drift_gain(channel.corrections.tangent, size, events["baseline"], channel.limits)
    return np.interp(energy, channel.by_size.energy, GRID, right=np.inf)


def _from_baseline(channel: ChannelFilter, limits: Limits[float]) -> Corrections:
    """Corrections that follow the baseline as they did, from its level in the new `limits`.

    The tangent's gain at that level goes into the new scale. The other two tables must keep their places
    beside it.
    """
    moved = correction_terms(np.zeros(1), np.array([limits.baseline]), channel.limits)[0, DRIFT]
    tangent, optimal, residual = (table.copy() for table in channel.corrections)
    optimal[:, CONSTANT] += moved * (optimal - tangent)[:, DRIFT]
    residual[:, CONSTANT] += moved * residual[:, DRIFT]
    return Corrections(tangent, optimal, residual)


def _allowing_for_gain(channel: ChannelFilter, events: _Events, size: Floats) -> tuple[ChannelFilter, Mask]:
    """The filter with residual limits that suit these events, and which of them it would accept.

    A changed gain makes every clean pulse of one size miss the model by the same amount. Pile-up misses it by
    any amount, and so does not move the limits.
    """
    table = channel.by_size
    residual = events["residual_rms"].astype(float)
    flagged = events["flags"].astype(np.uint32) & _MISFIT.value != 0
    near = (
        (size > 0)
        & (size <= 1)
        & (events["grade"] == 0)
        & (residual < _MOST_MISFIT * np.interp(size, GRID, table.residual_typical))
    )
    if near.sum() < MIN_PULSES or flagged[near].mean() < _MISFIT_SHARE:
        return channel, ~flagged
    envelope = Envelope.of(size[near], residual[near])
    if np.mean(np.abs(np.log(residual / envelope.typical(size)))[near & flagged] < 0.1) < 0.6:
        return channel, ~flagged
    misfit = np.sqrt(np.maximum(envelope.typical(GRID) ** 2 - table.residual_typical**2, 0))
    misfit *= np.maximum(GRID / envelope.sizes[-1], 1) ** 2
    typical, limit = np.hypot([table.residual_typical, table.residual_limit], [misfit, 1.15 * misfit]).astype(
        np.float32
    )
    table = table._replace(residual_typical=typical, residual_limit=limit)
    # The departures of such pulses show the gain, and no longer the noise.
    corrections = channel.corrections._replace(residual=0 * channel.corrections.residual)
    return dataclasses.replace(channel, by_size=table, corrections=corrections), near & (
        residual < np.interp(size, GRID, limit)
    )


def _earlier_scale(channel: ChannelFilter) -> Scale:
    error = channel.diagnostics.scale_error if channel.diagnostics else 0 * GRID
    error = error if error.any() else 0 * GRID + channel.summary["scale_error"]
    return Scale(GRID, channel.by_size.energy.astype(float), error.astype(float))


def _identify(channel: ChannelFilter, size: Floats, measures: Measures, settings: Settings) -> Identity:
    """Mostly every line is where the earlier scale expects it, and the spectrum bears that out.

    Otherwise the peaks are named afresh. Where that is left open, the earlier scale places the first line.
    """
    by_hand = settings.peaks_for(channel.channel)
    expected = {
        line.name: float(np.interp(line.energy, channel.by_size.energy, measures.rms))
        for line in settings.lines
    }
    if len(expected) >= PATTERN_LINES and not by_hand:
        with contextlib.suppress(BuildError):
            same = identify(settings.lines, size, measures, settings.catalogue, by_hand=expected)
            found = sum(anchor.listed for anchor in same.anchors)
            if found == len(expected) and same.log_odds > _BORNE_OUT * found:
                return same
    try:
        return identify(settings.lines, size, measures, settings.catalogue, by_hand=by_hand)
    except UnsureMatch as unsure:
        first = settings.lines[0].name
        try:
            return identify(
                settings.lines, size, measures, settings.catalogue, by_hand={first: expected[first]} | by_hand
            )
        except BuildError:
            raise unsure from None


def _is_change_of_gain(earlier: Scale, identity: Identity, by_hand: bool) -> bool:
    """Otherwise the earlier scale was another detector's, or was wrong, and is no guide."""
    listed = [anchor for anchor in identity.anchors if anchor.listed]
    moved = [float(earlier.energy_at(np.array(a.size))) / a.shape.energy - 1 for a in listed]
    if abs(furthest := max(moved, key=abs)) < MOST_CHANGE:
        return True
    if len(listed) < PATTERN_LINES and not by_hand:
        raise BuildError(
            f"{OTHER_SOURCE}: its peaks lie {furthest:+.1%} from the listed lines on the present scale. If "
            f"the "
            "gain has really changed so much, place a line with --peak"
        )
    return False


def rescale(channel: ChannelFilter, events: _Events, settings: Settings) -> Rescaled:
    before = channel
    size = _sizes(channel, events)
    channel, inside = _allowing_for_gain(channel, events, size)
    inside &= (size > 0) & (size <= 1)
    if inside.sum() < MIN_PULSES:
        raise BuildError(
            f"too few events: {inside.sum()} are usable, and {MIN_PULSES} are needed; if most are flagged, "
            "the pulse shape has changed, so build again"
        )
    size = size[inside]
    baselines = events["baseline"][inside]
    places = np.arange(inside.sum())
    measures = _measures(channel)
    old_energy = channel.by_size.energy
    limits = bounds.with_baselines(channel.limits, baselines)
    steady = np.interp(size, GRID, old_energy) * _drift_gain(
        channel.corrections.tangent, size, baselines, limits
    )
    stretches = find_stretches(places, np.log(steady), gain_reach(settings))
    size = np.interp(steady * np.exp(-stretches.log_gain_at(places)), old_energy, GRID)
    identity = _identify(channel, size, measures, settings)
    earlier = _earlier_scale(channel)
    if guided := _is_change_of_gain(earlier, identity, bool(settings.peaks_for(channel.channel))):
        measures = dataclasses.replace(measures, earlier=earlier)
    rough = scale_through(identity.anchors, measures)
    limits = bounds.with_energy_range(limits, identity.anchors, rough, size.min(), settings)
    if guided and not settings.energy_range:
        low = min(channel.limits.energy_low, min(anchor.line.energy for anchor in identity.anchors) * _MARGIN)
        high = max(
            channel.limits.energy_high, max(anchor.line.energy for anchor in identity.anchors) / _MARGIN
        )
        limits = dataclasses.replace(limits, energy_low=low, energy_high=high)
    no_terms = np.zeros((len(size), channel.corrections.tangent.shape[1]))
    found = calibrate(
        identity.anchors, measures, settings.catalogue, LonePulses(places, size, no_terms, stretches)
    )
    energy = found.scale.energy
    sigma = measures.sigma * np.gradient(energy, GRID)
    unknown = bounds.unknown_sizes(found.scale, found.anchors, FWHM_PER_SIGMA * sigma) * (
        not settings.energy_range
    )
    energy, sigma, unknown = np.array([energy, sigma, unknown], np.float32)
    old_optimal = np.interp(channel.by_size.height, GRID, channel.by_height)  # its old energy, at each size
    # A change in the amplifier's gain moves the two filters' energies by different amounts.
    ratio = (events["energy_optimal"] / events["energy"])[inside]
    apart = Envelope.of(size, np.abs(ratio)).typical
    corrections = _from_baseline(channel, limits)
    corrections.optimal[:, CONSTANT] += 1 / apart(np.linspace(0, 1, len(corrections.optimal))) - 1
    rescaled = dataclasses.replace(
        channel,
        limits=limits,
        by_size=channel.by_size._replace(energy=energy, sigma=sigma, unknown=unknown),
        by_height=height_table(channel.by_size.height, np.interp(old_optimal, old_energy, energy)),
        corrections=corrections,
    )
    followed = np.ones(len(size), bool)
    findings = ScaleFindings(measures, identity, found, followed, found.energies, None, stretches, len(size))
    rescaled = _described(rescaled, before, findings, settings)
    carried = watched_lines(before.summary) if guided else []
    rescaled = with_watched_lines(rescaled, found.energies, found.scale, settings.catalogue, carried)
    return Rescaled(rescaled, _objection(rescaled, findings, earlier))


def _objection(channel: ChannelFilter, found: ScaleFindings, earlier: Scale) -> str | None:
    """An uncertain scale is still better than one that the lines show to be further off."""
    scale = found.calibration.scale
    trusted = (scale.energy > channel.limits.energy_low) & (scale.energy < channel.limits.energy_high)
    off = np.abs(scale.energy - earlier.energy)[trusted].sum()
    excused = doubts_of_precision(channel, found) if off > _BETTER_SIGMAS * scale.error[trusted].sum() else []
    return next((doubt for doubt in channel.summary["doubts"] if doubt not in excused), None)


def _described(
    channel: ChannelFilter, before: ChannelFilter, found: ScaleFindings, settings: Settings
) -> ChannelFilter:
    lines = before.summary["lines"]
    fits = line_fits(found, found.unseen)
    fwhm = FWHM_PER_SIGMA * channel.by_size.sigma
    at = [line["energy"] for line in lines]
    worse = np.interp(
        before.by_size.energy, at, [line["fwhm_optimal"] / line["fwhm_tangent"] for line in lines]
    )
    factor = np.interp(before.by_size.energy, at, [line["geometric_factor"] for line in lines])
    shares = [1.0 if line["tangent_share"] is None else line["tangent_share"] for line in lines]
    share = np.interp(before.by_size.energy, at, shares)
    present = {anchor.line for anchor in found.calibration.anchors}
    misfit = float(
        np.interp(
            max(a.size for a in found.calibration.anchors),
            GRID,
            channel.by_size.residual_typical / before.by_size.residual_typical,
        )
    )
    changed = (
        f"clean pulses miss the model by {misfit:.1f} times as much as they did, so small pile-up may pass "
        "as good and overlapping pulses may be off: build again"
    )
    summary = before.summary | {
        "scale_error": worst_error(channel, found),
        "lines": line_summaries(found, fits, Predictions(worse * fwhm, fwhm, factor, share)),
        "companions": [anchor.line.name for anchor in found.calibration.anchors if not anchor.listed],
        "gain_change": float(np.ptp(found.gain_history())),
        "doubts": doubts(channel, found, fits) + [changed] * (misfit > _DOUBTFUL_MISFIT),
        "notes": [
            f"the scale is from {len(found.unseen)} events, and the pulse model from the earlier bank",
            *(
                f"{line.name} was not found, and is left out"
                for line in settings.lines
                if line not in present
            ),
        ],
    }
    plots = before.diagnostics and dataclasses.replace(
        before.diagnostics,
        fwhm_optimal=(worse * fwhm).astype(np.float32),
        scale_error=found.calibration.scale.error.astype(np.float32),
        spectrum=spectrum(found).astype(np.float32),
        gain_history=found.gain_history().astype(np.float32),
    )
    return dataclasses.replace(channel, summary=summary, diagnostics=plots)


def _attempt(channel: ChannelFilter, events: _Events, settings: Settings) -> tuple[int, Rescaled | str]:
    with threadpool_limits(1):
        try:
            return channel.channel, rescale(channel, events, settings)
        except TangentdError as error:
            return channel.channel, str(error)
        except (ArithmeticError, ValueError, IndexError) as error:
            return channel.channel, f"its events could not be calibrated ({type(error).__name__}: {error})"


def _latest(events: _Events | Array, channels: int) -> Array:
    """The rows that a calibration uses, in order of channel and then of time."""
    usable = events["flags"].astype(np.uint32) & ~np.uint32(Flag.OUT_OF_RANGE | _MISFIT) == 0
    rows = np.flatnonzero(usable & np.isfinite(events["energy"]))
    rows = rows[np.lexsort((events["time_ns"][rows], events["channel"][rows]))]
    numbers = events["channel"][rows]
    from_end = np.searchsorted(numbers, numbers, "right") - np.arange(len(rows))
    return rows[from_end <= min(_MOST_EVENTS, _MOST_IN_ALL // channels)]


def thinned_for(bank: Bank, events: Array) -> Array:
    """A table of events, less those that a calibration would not use, if it has grown large."""
    return events[_latest(events, len(bank.channels))] if len(events) > 2 * _MOST_IN_ALL else events


def rescale_bank(
    bank: Bank,
    events: _Events,
    settings: Settings,
    jobs: int = 1,
    progress: Callable[[int, int], object] = lambda *_: None,
    sound_only: bool = False,
) -> Bank:
    """`events` are `COLUMNS`.

    A channel that cannot be calibrated keeps its scale, and the provenance says why.
    """
    rows = _latest(events, len(bank.channels))
    numbers = events["channel"][rows]
    work = []
    for number, channel in bank.channels.items():
        latest = rows[np.searchsorted(numbers, number) : np.searchsorted(numbers, number, "right")]
        work.append((channel, {name: events[name][latest] for name in COLUMNS}, settings))
    built = {}
    failed = {}
    with local_workers(min(jobs, len(work) // 4 + 1)) as run:
        for number, result in run(_attempt, work):
            if isinstance(result, str):
                failed[number] = result
            elif sound_only and result.objection:
                failed[number] = result.objection
            else:
                built[number] = result.channel
            progress(len(built) + len(failed), len(work))
    if not built:
        raise NothingBuilt(failed)
    provenance = {key: value for key, value in bank.provenance.items() if key != "previous"} | {
        "version": __version__,
        "lines": [{"name": line.name, "energy": line.energy} for line in settings.lines],
        "own_lines": {
            line.name: entry_of(line) for line in settings.lines if line in settings.catalogue.extra
        },
        "rescaled_from": bank.id,
    }
    return assemble(built, failed, provenance, bank)
