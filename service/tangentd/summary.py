"""What a build found in a channel, as a bank keeps it and `inspect --json` prints it."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple, TypedDict, cast


class Concern(enum.StrEnum):
    """What a warning about a channel is about. Banks store these values."""

    PULSE_MODEL = "pulse_model"  # it stands for as long as the model is kept, whatever the scale
    LINES = "lines"  # their names, widths or shapes
    GAIN = "gain"  # within the calibration run
    PRECISION = "precision"  # of the scale, whose own uncertainty allows for it


class BankWarning(NamedTuple):
    concern: Concern
    text: str  # its cause and a remedy


class LineSummary(TypedDict):
    """One calibration line. Energies and widths are in eV."""

    name: str
    energy: float
    fwhm_optimal: float  # predicted
    fwhm_tangent: float
    fwhm_observed: float | None  # the tangent filter's, on records that the model did not see
    fwhm_observed_error: float | None
    fwhm_observed_optimal: float | None  # the optimal filter's, on the same records
    fwhm_observed_optimal_error: float | None
    tangent_share: float | None  # of the tangent filter in `energy`; the rest is the optimal filter
    geometric_factor: float
    pulse_rms: float
    counts: int
    share: float  # of the counts in all peaks
    residual: float  # where the scale puts the line, less its energy
    error: float  # of its position


class WatchedLine(TypedDict):
    """A line that shows the gain: a calibration line, or its K-beta."""

    name: str
    energy: float
    residual: float  # where the tracker sees it on this scale, less its energy
    error: float
    fwhm_observed: float | None


class NoiseSummary(TypedDict):
    source: str  # "noise run", "pretrigger", "projectors" or "white"
    records: int
    left_out: int


class ModelSummary(TypedDict):
    basis_vectors: int
    size_degree: int
    knots: int
    arrival_terms: int


class TailSummary(TypedDict):
    """What the bank learnt of pulses on tails. Levels are at the pulse's onset, in raw units."""

    pulses: int  # that taught it
    tallest_good: float  # above this, events are DEGRADED
    tallest: float  # and above this they are flagged TAIL
    pulse_height: float  # of the middle line, for comparison
    rate_wanted_hz: float | None  # a run of this rate and the same length would teach more, if any is needed
    unvouched: float  # the share of the recovered pulses that are of classes which are flagged
    rings: bool  # a tail's level does not tell its slope, so that is fitted too
    slow_falls_s: list[float]  # the time constants of any slow tails


class ChannelSummary(TypedDict):
    method: str
    low_pass_hz: float | None
    polarity: int
    records: int  # in the calibration run
    good_records: int
    modelled_pulses: int
    noise: NoiseSummary
    model: ModelSummary
    drift_corrected: bool
    scale_error: float  # the scale's largest standard error within the trusted range, in eV
    lines: list[LineSummary]
    watched: list[WatchedLine]
    companions: list[str]  # K-beta lines that were not listed, but were found and used
    left_out: dict[str, int]  # records kept out of the model, by reason
    gain_change: float  # the range of the gain within the run, as a fraction
    tails: TailSummary | None  # None if close pulses are only flagged
    doubts: list[str]  # checks that it failed, each with its cause and a remedy
    concerns: list[str]  # the `Concern` of each of those
    notes: list[str]  # what was assumed
    warnings: list[str]  # how it disagrees with the rest of the array


def watched_lines(summary: ChannelSummary) -> list[WatchedLine]:
    """Banks of releases 0.1 and 0.2 have only their calibration lines."""
    return summary.get("watched") or [
        {
            "name": line["name"],
            "energy": line["energy"],
            "residual": line["residual"],
            "error": line.get("error") or 0.0,
            "fwhm_observed": line.get("fwhm_observed"),
        }
        for line in summary.get("lines", ())
    ]


def warnings_of(summary: ChannelSummary) -> list[BankWarning]:
    concerns = map(Concern, summary.get("concerns", ()))
    return list(map(BankWarning, concerns, summary.get("doubts", ())))


def with_warnings(summary: ChannelSummary, warnings: Sequence[BankWarning]) -> ChannelSummary:
    """The summary with these in place of its own."""
    texts = [warning.text for warning in warnings]
    return summary | {"doubts": texts, "concerns": [warning.concern.value for warning in warnings]}


def no_summary() -> ChannelSummary:
    """For a filter that is still being built."""
    return cast(ChannelSummary, {})


class ChannelDescription(ChannelSummary):
    channel: int
    index: int | None
    samples: int
    presamples: int
    sample_period_s: float
    energy_range: list[float]


class Failure(TypedDict):
    channel: int
    reason: str


class BankDescription(TypedDict):
    id: str
    provenance: dict[str, Any]  # as the release that built the bank wrote it
    channels: list[ChannelDescription]
    failed: list[Failure]
