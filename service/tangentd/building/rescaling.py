"""`calibrate`: a bank's own events, made ready for `make_scale`, which gives its pulse models new scales."""

import dataclasses
from collections.abc import Callable, Collection, Mapping

import numpy as np
from threadpoolctl import threadpool_limits

from tangentd.arrays import Floats, Mask
from tangentd.bank import Bank, ChannelFilter, Corrections
from tangentd.building import limits as bounds
from tangentd.building.array import finish_bank
from tangentd.building.findings import Predictions, SizedRun
from tangentd.building.preparation import gain_reach
from tangentd.building.scaling import Calibrated, make_scale, size_sigma
from tangentd.building.settings import Settings
from tangentd.calibration.corrections import CONSTANT, DRIFT, LonePulses
from tangentd.calibration.history import find_stretches
from tangentd.calibration.scale import Measures, Scale
from tangentd.errors import BuildError, TangentdError
from tangentd.events import Flag
from tangentd.filtering.size_tables import correction_terms
from tangentd.filtering.surfaces import Surfaces
from tangentd.formats.linefile import entry_of
from tangentd.pulse_model.assembly import GRID
from tangentd.pulse_model.pulses import MIN_PULSES, Envelope
from tangentd.records import Array, fold
from tangentd.summary import BankWarning, Concern, warnings_of, with_warnings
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
    "pulse_size",
)
_MOST_EVENTS = 50_000  # of a channel: its latest
_MOST_IN_ALL = 3_000_000  # or fewer, for a large array
_MISFIT_SHARE = 0.05  # of lone pulses: from here, the model may no longer fit them
# Times the build's residual.
_DOUBTFUL_MISFIT = 1.6
_MOST_MISFIT = 6.0
_MISFIT = Flag.PILEUP | Flag.GAIN_CHANGED
_BETTER_SIGMAS = 2.0  # a new scale is the better one if the old is off by this many of its errors
_Events = Mapping[str, Array]


def _measures(channel: ChannelFilter) -> Measures:
    quiet = int(np.count_nonzero(channel.weights.baseline))
    tangents = (
        Surfaces([channel.surface]).tangents(np.zeros(len(GRID), np.intp), GRID, 0 * GRID).astype(float)
    )
    areas = (channel.basis - (channel.basis @ channel.weights.baseline)[:, None])[:, quiet:].sum(axis=1)
    speed = np.linalg.norm(tangents[:, 1], axis=1)
    known = channel.summary["lines"][-1]
    rms = known["pulse_rms"] / np.interp(known["energy"] + known["residual"], channel.by_size.energy, GRID)
    return Measures(
        GRID,
        np.sign(channel.by_size.peak[-1]) * tangents[:, 0] @ areas,
        rms * GRID,
        np.append(0, np.cumsum(speed[1:] + speed[:-1])),
        size_sigma(channel),
    )


def _predictions(channel: ChannelFilter) -> Predictions:
    """From the summary of the lines, which is where a bank keeps them."""
    rows = [
        (
            line["energy"],
            line["fwhm_optimal"] / line["fwhm_tangent"],
            line["geometric_factor"],
            1 if line["tangent_share"] is None else line["tangent_share"],
        )
        for line in channel.summary["lines"]
    ]
    energies, *figures = np.transpose(rows)
    return Predictions._make(np.interp(channel.by_size.energy, energies, figure) for figure in figures)


def _running_scale(channel: ChannelFilter) -> Scale:
    error = channel.diagnostics.scale_error if channel.diagnostics else 0 * GRID
    error = error if error.any() else 0 * GRID + channel.summary["scale_error"]
    return Scale(GRID, channel.by_size.energy.astype(float), error.astype(float))


def _sizes(scale: Scale, events: _Events) -> Floats:
    """Events of releases before 0.4 have no `pulse_size`, so theirs is read back from the scale."""
    from_energy = np.interp(events["energy"] / events["gain"], scale.energy, GRID, right=np.inf)
    return np.where(np.isnan(events["pulse_size"]), from_energy, events["pulse_size"])


def _following_baseline(channel: ChannelFilter, baselines: Floats) -> ChannelFilter:
    """The filter, with a drift correction whose range holds these baselines. That range never shrinks.

    A baseline that has left the range says nothing of the gain, as when the readout is tuned again. The
    correction's zero then moves there, and the new scale takes up whatever the gain has done.
    """
    old = channel.limits
    seen = bounds.with_baselines(old, baselines)
    moved = float(fold(np.array(seen.baseline - old.baseline), old.flux_quantum))
    held = float(np.clip(moved, old.drift_low, old.drift_high))
    zero, centre = (old.baseline, moved) if held == moved else (seen.baseline, 0)
    limits = dataclasses.replace(
        old,
        baseline=zero,
        drift_low=min(old.drift_low, centre + seen.drift_low),
        drift_high=max(old.drift_high, centre + seen.drift_high),
    )
    # If the zero moves, the other two tables must keep their places beside the tangent's.
    tangent, optimal, residual = (table.copy() for table in channel.corrections)
    optimal[:, CONSTANT] += (held - centre) * (optimal - tangent)[:, DRIFT]
    residual[:, CONSTANT] += (held - centre) * residual[:, DRIFT]
    return dataclasses.replace(channel, limits=limits, corrections=Corrections(tangent, optimal, residual))


def _drift_gain(channel: ChannelFilter, size: Floats, baselines: Floats) -> Floats:
    """The gain that a filter gives for the baseline alone."""
    table = channel.corrections.tangent[:, DRIFT]
    drift = correction_terms(np.zeros(len(size)), baselines, channel.limits)[:, DRIFT]
    return 1 + drift * np.interp(size, np.linspace(0, 1, len(table)), table)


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
    warnings = warnings_of(channel.summary)
    if (ratio := np.interp(envelope.sizes[-1], GRID, typical / table.residual_typical)) > _DOUBTFUL_MISFIT:
        text = (
            f"clean pulses miss the model by {ratio:.1f} times as much as they did, so small pile-up may "
            "pass as good and overlapping pulses may be off: build again"
        )
        warnings.append(BankWarning(Concern.PULSE_MODEL, text))
    channel = dataclasses.replace(
        channel,
        by_size=table._replace(residual_typical=typical, residual_limit=limit),
        # The departures of such pulses show the gain, and no longer the noise.
        corrections=channel.corrections._replace(residual=0 * channel.corrections.residual),
        summary=with_warnings(channel.summary, warnings),
    )
    return channel, near & (residual < np.interp(size, GRID, limit))


def rescale(earlier: ChannelFilter, events: _Events, settings: Settings, sound_only: bool) -> Calibrated:
    """With `sound_only`, raises `BuildError` if the earlier scale may be the better one."""
    prior = _running_scale(earlier)
    size = _sizes(prior, events)
    channel, usable = _allowing_for_gain(earlier, events, size)
    usable &= (size > 0) & (size <= 1)
    if (count := int(usable.sum())) < MIN_PULSES:
        raise BuildError(
            f"too few events: {count} are usable, and {MIN_PULSES} are needed. If the channel has many "
            "events that are flagged, its pulses' shape may have changed, and it must be built again"
        )
    size = size[usable]
    baselines = events["baseline"][usable]
    channel = _following_baseline(channel, baselines)
    # A change in the amplifier's gain moves the two filters' energies by different amounts.
    apart = Envelope.of(size, np.abs(events["energy_optimal"] / events["energy"])[usable]).typical
    optimal = channel.corrections.optimal
    optimal[:, CONSTANT] += 1 / apart(np.linspace(0, 1, len(optimal))) - 1

    energy = (
        prior.energy_at(size) * _drift_gain(channel, size, baselines) / _drift_gain(earlier, size, baselines)
    )
    places = np.arange(count)
    stretches = find_stretches(places, np.log(energy), gain_reach(settings))
    size = prior.size_at(energy * np.exp(-stretches.log_gain_at(places)))
    run = SizedRun(
        measures=_measures(channel),
        pulses=LonePulses(places, size, np.zeros((count, optimal.shape[1])), stretches),
        followed=np.ones(count, bool),
        records=count,
        predicted=_predictions(channel),
    )
    channel, found = make_scale(channel, run, settings, prior=prior)
    channel.summary["notes"].insert(
        0, f"the scale is from {count} events, and the pulse model from the earlier bank"
    )
    if sound_only:
        _require_better(channel, earlier, found.calibration.scale)
    return Calibrated.of(channel, found)


def _require_better(channel: ChannelFilter, earlier: ChannelFilter, scale: Scale) -> None:
    """An uncertain scale is still better than one that the lines show to be further off.

    A warning that the pulse model had already is no reason to keep the earlier scale, which has it too.
    """
    trusted = _trusted(channel)
    off = np.abs(scale.energy - earlier.by_size.energy)[trusted].sum()
    excused = Concern.PRECISION if off > _BETTER_SIGMAS * scale.error[trusted].sum() else None
    for warning in warnings_of(channel.summary):
        kept = warning.concern is Concern.PULSE_MODEL and warning in warnings_of(earlier.summary)
        if not kept and warning.concern is not excused:
            raise BuildError(warning.text)


def _trusted(channel: ChannelFilter) -> Mask:
    """Along `GRID`."""
    energy = channel.by_size.energy
    in_range = (energy > channel.limits.energy_low) & (energy < channel.limits.energy_high)
    return in_range & (channel.by_size.unknown == 0)


def _attempt(
    channel: ChannelFilter, events: _Events, settings: Settings, sound_only: bool
) -> tuple[int, Calibrated | TangentdError]:
    with threadpool_limits(1):
        try:
            return channel.channel, rescale(channel, events, settings, sound_only)
        except TangentdError as error:
            return channel.channel, error.with_traceback(None)
        except (ArithmeticError, ValueError, IndexError) as error:
            cause = f"{type(error).__name__}: {error}"
            return channel.channel, BuildError(f"its events could not be calibrated ({cause})")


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


def rescale_channels(
    bank: Bank,
    events: _Events,
    settings: Settings,
    jobs: int = 1,
    progress: Callable[[int, int], object] = lambda *_: None,
    sound_only: bool = False,
) -> tuple[dict[int, Calibrated], dict[int, TangentdError]]:
    """Each channel with a new scale from `events`, which are `COLUMNS`; or else the reason why not."""
    rows = _latest(events, len(bank.channels))
    numbers = events["channel"][rows]
    given = tuple(bank.provenance.get("settings", {}).get("energy_range") or ())
    work = []
    for number, channel in bank.channels.items():
        latest = rows[np.searchsorted(numbers, number) : np.searchsorted(numbers, number, "right")]
        span = channel.limits.energy_low, channel.limits.energy_high
        # A range that the user gave to the earlier bank stays, until another is given.
        own = dataclasses.replace(
            settings, energy_range=settings.energy_range or (span if span == given else None)
        )
        work.append((channel, {name: events[name][latest] for name in COLUMNS}, own, sound_only))
    built = {}
    failed = {}
    with local_workers(min(jobs, len(work) // 4 + 1)) as run:
        for number, result in run(_attempt, work):
            if isinstance(result, Calibrated):
                built[number] = result
            else:
                failed[number] = result
            progress(len(built) + len(failed), len(work))
    return built, failed


def rescale_bank(
    bank: Bank,
    events: _Events,
    settings: Settings,
    jobs: int = 1,
    progress: Callable[[int, int], object] = lambda *_: None,
    sound_only: bool = False,
    channels: Collection[int] | None = None,
) -> Bank:
    """The provenance says how far each scale `moved`, or why one of the `channels` keeps the one it had."""
    chosen = dataclasses.replace(bank, channels={n: bank.channels[n] for n in channels or bank.channels})
    built, failed = rescale_channels(chosen, events, settings, jobs, progress, sound_only)
    provenance = {key: value for key, value in bank.provenance.items() if key != "previous"} | {
        "version": __version__,
        "lines": [{"name": line.name, "energy": line.energy} for line in settings.lines],
        "own_lines": {
            line.name: entry_of(line) for line in settings.lines if line in settings.catalogue.extra
        },
        "rescaled_from": bank.id,
    }
    if settings.energy_range:
        provenance["settings"] = bank.provenance.get("settings", {}) | {"energy_range": settings.energy_range}
    new = finish_bank(built, {number: str(error) for number, error in failed.items()}, provenance, bank)
    new.provenance["moved"] = {str(n): _furthest_move(new.channels[n], bank.channels[n]) for n in built}
    return new


def _furthest_move(channel: ChannelFilter, earlier: ChannelFilter) -> dict[str, float]:
    """Within the trusted range: by how many eV the scale has moved, and at what energy."""
    energy = channel.by_size.energy
    moves = (energy - earlier.by_size.energy) * _trusted(channel)
    furthest = np.abs(moves).argmax()
    return {"by": float(moves[furthest]), "at": float(energy[furthest])}
