"""The `status` reply. Counts run from the service's start."""

from typing import Any, TypedDict


class RecordCounts(TypedDict):
    """`received` is always the sum of the rest."""

    received: int
    published: int
    rejected: int
    dropped: int
    queued: int


class SourceStatus(TypedDict):
    endpoint: str
    connected: bool
    sockets: int
    sockets_connected: int
    breaks: int  # connections that were cut and restored while the source stayed
    problem: str | None  # with its name
    silent_s: float | None  # None until the first record
    frame_resets: int
    summaries_connected: bool | None  # None unless the cross-talk cut needs them


class DastardStatus(TypedDict):
    connected: bool
    alive: bool
    running: bool | None
    writing: bool | None
    names: int
    names_confirmed: bool
    group_triggers: bool
    state_certain: bool  # false if we joined during a run, and were given two labels
    unsure_state: str | None  # the label of events whose state a recent stall left unknown
    restarts: int
    data_drops: int
    frozen: bool  # it has stopped sending both records and its counts of them
    untriggered: list[int]  # the indices whose triggers are off
    auto_triggered: list[int]  # and those that have only the auto trigger
    malformed: int


class QueueStatus(TypedDict):
    bytes: int
    limit_bytes: int


class ReserveStatus(QueueStatus):
    oldest: int  # the sequence of the oldest message kept
    next_sequence: int  # of the next to leave
    next_offset: int


class UpstreamStatus(TypedDict):
    triggers: int
    lost: int


class CrosstalkStatus(TypedDict):
    window_frames: int
    hold_s: float
    held: int
    late: int


class ChannelStatus(TypedDict):
    channel: int
    index: int | None  # None if the source has no such channel
    enabled: bool
    events: int
    flagged: int
    good: int  # published with no flag
    photons: float  # that arrived, as estimated, with those that had no record
    live_fraction: float | None  # `good` over `photons`
    rejected: int
    dropped: int
    upstream_lost: int | None
    rate: float
    # These describe the last few hundred records, and are None until there is one.
    flagged_share: float | None
    baseline: float | None
    residual_ratio: float | None  # the median residual over the build's
    flag_shares: dict[str, float]  # of the events that have each flag
    shift: float | None  # in eV, of its spectrum from the array's; 0 unless that is plain
    fwhm: (
        float | None
    )  # in eV: the predicted width, or more if its spectrum is plainly wider than the array's
    stale: bool
    piled_up: bool  # over half of the pulses are lost to it
    tails_disagree: bool  # recovered events are being flagged, since they disagree with lone ones
    too_short: bool  # its records are shorter than the bank's
    trigger_moved: int  # 1 if pulses come later in their records than the bank's did, -1 if earlier, or 0
    gain_error: float  # that the pulses' shapes show, if it has many of them flagged
    silent: bool  # lately, while the other channels count
    doubts: list[str]  # the build's
    gain: float  # that tracking applies, at the middle of its lines
    line_shift: float  # in eV, of the line that has moved most from the bank's scale, if that matters
    baseline_outside: bool  # of the range that the bank saw
    holding: bool  # the gain, for want of a known line
    scale_wrong: bool  # by over a FWHM, and not corrected
    gain_unknown: bool  # the shapes show a change, and no line says to what
    gain_jump: float  # in eV: a correction of the last minute, large enough to have come late
    unsure_shift: float  # in eV, of a peak that may or may not be a line that the gain has moved


class UnfilteredIndex(TypedDict):
    index: int
    name: str | None
    records: int


class PathStatus(TypedDict):
    """What became of the records."""

    records: RecordCounts
    rejected: dict[str, int]  # by reason
    flags: dict[str, int]
    tracking: bool
    not_recalibrated: list[int]  # channels that keep an earlier filter
    grades: list[int]  # the good events of each
    live_fraction: float | None  # of all channels together
    queue: QueueStatus
    rates: dict[str, float]  # records a second, received and published
    latency_ms: dict[str, float | None]  # by quantile
    upstream: UpstreamStatus | None  # None until measured
    crosstalk: CrosstalkStatus | None
    channels: list[ChannelStatus]
    unfiltered: list[UnfilteredIndex]


class Status(PathStatus):
    version: str
    session: str
    uptime_s: float
    bank: str
    bank_path: str
    kernel: str  # numpy or compiled
    shard: list[int]
    publish: str
    sequence: int  # of the next event message
    state: str
    reserve: ReserveStatus
    reloads: dict[str, int]  # succeeded and failed
    source: SourceStatus
    dastard: DastardStatus | None  # None unless one is followed
    conditions: list[dict[str, Any]]  # each a `Condition.as_map`
    warnings: list[str]  # their texts
