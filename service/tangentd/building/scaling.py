"""Giving a pulse model its energy scale. `build`, `calibrate`, `learn` and `MAKE_CAL` all call `make_scale`.

The scale owns the tables of energy, the trusted range, the summary of the lines, and its own warnings.
Everything else in a channel's filter belongs to the pulse model, and passes through unchanged.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from tangentd.arrays import Floats
from tangentd.bank import ChannelFilter
from tangentd.building.checks import scale_warnings
from tangentd.building.findings import NoiseLevel, ScaleFindings, SizedRun
from tangentd.building.line_naming import name_peaks, name_peaks_again
from tangentd.building.scale_summary import line_fits, with_scale_summary
from tangentd.building.settings import Settings
from tangentd.building.sigma import noise_factor, sigma_factor
from tangentd.building.trusted_range import with_trusted_range
from tangentd.building.watched import with_watched_lines
from tangentd.calibration.procedure import calibrate
from tangentd.calibration.scale import Scale
from tangentd.naming.matching import Pattern
from tangentd.pulse_model.assembly import GRID
from tangentd.summary import Concern, warnings_of, watched_lines, with_warnings

_MOST_ENERGIES = 20_000


class Calibrated(NamedTuple):
    """A channel that has just been given a scale."""

    channel: ChannelFilter
    energies: Floats  # float32, in eV: a sample of its good calibration events, in order of time

    @classmethod
    def of(cls, channel: ChannelFilter, found: ScaleFindings) -> "Calibrated":
        """A long run is thinned evenly, so that every source in it is kept."""
        step = -(-len(found.unseen) // _MOST_ENERGIES)
        return cls(channel, found.unseen[::step].astype(np.float32))


def make_scale(
    channel: ChannelFilter,
    run: SizedRun,
    settings: Settings,
    *,
    prior: Scale | None = None,
    pattern: Pattern | None = None,
) -> tuple[ChannelFilter, ScaleFindings]:
    """Name the run's peaks, fit a scale through them, choose its range, check it and describe it.

    `prior` is the running scale, if the pulse model has one. `pattern` is what other channels saw.
    Raises `BuildError` if the run gives no scale.
    """
    if prior:
        identity, prior = name_peaks_again(channel, run, settings, prior)
    else:
        identity = name_peaks(run, settings, settings.peaks_for(channel.channel), pattern)
    measures = dataclasses.replace(run.measures, earlier=prior)
    calibration = calibrate(identity.anchors, measures, settings.catalogue, run.pulses)
    if run.noise_level is NoiseLevel.UNKNOWN:
        measures = measures.noisier(noise_factor(calibration))
        calibration = calibrate(calibration.anchors, measures, settings.catalogue, run.pulses)
    found = ScaleFindings(
        run=run, measures=measures, width_ratio=1.0, identity=identity, calibration=calibration
    )
    if run.noise_level is not NoiseLevel.SETTLED:
        ratio = sigma_factor(calibration, found.unseen)
        found = dataclasses.replace(found, measures=measures.noisier(ratio), width_ratio=ratio)

    still_watched = watched_lines(channel.summary) if prior else []
    channel = _with_energies(channel, calibration.scale.energy, found.measures.sigma)
    channel = with_trusted_range(channel, found, settings.energy_range)
    fits = line_fits(found, found.unseen)
    of_model = [warning for warning in warnings_of(channel.summary) if warning.concern is Concern.PULSE_MODEL]
    warnings = [*scale_warnings(channel, found, fits, bool(settings.energy_range)), *of_model]
    channel = dataclasses.replace(channel, summary=with_warnings(channel.summary, warnings))
    channel = with_scale_summary(channel, found, fits, settings)
    return with_watched_lines(
        channel, found.unseen, calibration.scale, settings.catalogue, still_watched
    ), found


def size_sigma(channel: ChannelFilter) -> Floats:
    """Along `GRID`: the predicted scatter of size, which does not depend on the scale."""
    return channel.by_size.sigma / np.gradient(channel.by_size.energy.astype(float), GRID)


def _with_energies(channel: ChannelFilter, energy: Floats, sigma: Floats) -> ChannelFilter:
    """With both filters' tables on another scale. Its `energy` and the size's `sigma` are along `GRID`."""
    from_old = Scale(channel.by_size.energy.astype(float), energy, 0 * energy)
    energy, sigma = np.array([energy, sigma * np.gradient(energy, GRID)], np.float32)
    return dataclasses.replace(
        channel,
        by_size=channel.by_size._replace(energy=energy, sigma=sigma),
        by_height=from_old.energy_at(channel.by_height).astype(np.float32),
    )


def scaled_by(channel: ChannelFilter, factor: Floats) -> ChannelFilter:
    """A finished channel, with every energy multiplied by a smooth `factor` near 1, given along `GRID`.

    The trusted range keeps the same pulses, and the summary says where the lines now lie.
    """
    old = channel.by_size.energy.astype(float)

    def shift(energy: float) -> float:
        return energy * float(np.interp(energy, old, factor) - 1)

    summary = channel.summary.copy()
    summary["lines"] = [
        line | {"residual": line["residual"] + shift(line["energy"])} for line in summary["lines"]
    ]
    summary["watched"] = [
        line | {"residual": line["residual"] + shift(line["energy"])}
        for line in watched_lines(channel.summary)
    ]
    low, high = (end + shift(end) for end in (channel.limits.energy_low, channel.limits.energy_high))
    if plots := channel.diagnostics:
        edges = np.linspace(0, old[-1] * factor[-1], len(plots.spectrum) + 1)
        old_edges = np.interp(edges, old * factor, old)
        below = np.interp(old_edges, edges / factor[-1], np.append(0, plots.spectrum.cumsum()))
        plots = dataclasses.replace(plots, spectrum=np.diff(below.round()).astype(np.float32))
    return dataclasses.replace(
        _with_energies(channel, old * factor, size_sigma(channel)),
        limits=dataclasses.replace(channel.limits, energy_low=low, energy_high=high),
        summary=summary,
        diagnostics=plots,
    )
