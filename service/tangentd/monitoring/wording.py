"""Every kind of condition, how grave it is, and its words."""

from collections.abc import Collection
from typing import Any, NamedTuple

from tangentd.conditions import CRITICAL, WARNING, Condition
from tangentd.formats.text import format_channels

# Why a record can be rejected.
REASONS = {
    "frame_count": "the message does not have two frames",
    "header_size": "the header is not 36 bytes",
    "header_version": "the header's version is not 0",
    "sample_type": "the samples are not 16-bit",
    "too_large": "the record is over the size limit",
    "payload_size": "the samples are not as many as the header says",
    "no_filter": "the bank has no filter for the channel",
    "other_shard": "the channel belongs to another shard",
    "disabled": "the channel is switched off",
    "geometry": "the record length, presamples or sample period are not the filter's",
    "internal_error": "filtering failed",
}


class Kind(NamedTuple):
    severity: str
    words: str  # filled in with a sign's `channels` and `detail`


KINDS = {
    # The stream
    "source_disconnected": Kind(CRITICAL, "the source {detail[0]} is not connected{detail[1]}"),
    "no_records": Kind(WARNING, "no records for {detail:.0f} s"),
    "sockets_disconnected": Kind(CRITICAL, "only {detail[0]} of {detail[1]} sockets reach the source"),
    "connection_cut": Kind(
        CRITICAL,
        "a connection to the source was cut, as by an oversized frame, and lost records until it was "
        "restored",
    ),
    "summaries_disconnected": Kind(
        WARNING, "Dastard's summaries are not connected: the cross-talk cut does not see other shards"
    ),
    "overloaded": Kind(CRITICAL, "overloaded: {detail} records dropped so far; add shards"),
    "records_rejected": Kind(WARNING, "records are being rejected: {detail}"),
    "upstream_loss": Kind(CRITICAL, "records were lost before reaching the service on channels {channels}"),
    "channels_silent": Kind(WARNING, "channels {channels} are silent while the others count"),
    "channels_absent": Kind(WARNING, "channels {channels} of the bank are not among the source's channels"),
    # Dastard
    "source_stopped": Kind(WARNING, "Dastard's source is stopped"),
    "source_frozen": Kind(CRITICAL, "Dastard says that it runs, but sends neither records nor its counts"),
    "triggers_off": Kind(CRITICAL, "Dastard's triggers are off on channels {channels}"),
    "channels_unnamed": Kind(WARNING, "Dastard has not named its channels: filters are matched by {detail}"),
    "state_uncertain": Kind(WARNING, "{detail}"),
    "group_triggers": Kind(
        WARNING, "with group triggers, it is unknown whether records are lost before they reach the service"
    ),
    "auto_triggers_only": Kind(
        WARNING, "Dastard has only its auto trigger on for channels {channels}, as in a noise run"
    ),
    "data_dropped": Kind(WARNING, "Dastard's hardware has dropped data {detail} times"),
    "clock_stepped": Kind(
        WARNING,
        "the records' time stamps jumped by {detail:+.1f} s while their frames ran on. The live time follows "
        "the frames, but the events' times keep the jump",
    ),
    "frames_disagree": Kind(WARNING, "the records' frames and time stamps disagree: {detail}"),
    # The pulses
    "bank_stale": Kind(
        WARNING,
        "the bank looks stale for channels {channels}: residuals are well above the build's; rebuild it",
    ),
    "pile_up": Kind(
        WARNING,
        "over half of the pulses on channels {channels} are lost to pile-up: lower the rate, or calibrate at "
        "this rate",
    ),
    "records_too_short": Kind(
        CRITICAL,
        "the records of channels {channels} are shorter than the bank's, and are flagged: restore Dastard's "
        "record length, or build again",
    ),
    "tails_disagree": Kind(
        WARNING,
        "pulses that overlap others put lines elsewhere than lone ones do on channels {channels}, and are "
        "now flagged: calibrate again, at this rate",
    ),
    "trigger_moved": Kind(
        WARNING,
        "the trigger has moved on channels {channels}: pulses come {detail} in their records than the bank's "
        "did. Lone ones are moved back, but restore the trigger's settings, or build again",
    ),
    "gain_changed": Kind(
        CRITICAL,
        "the gain has changed on channels {channels}, at worst by about {detail:+.1%}, as the pulses' shapes "
        "show. Those that no longer fit their model are flagged: calibrate again",
    ),
    # Each channel beside the others
    "channels_misaligned": Kind(
        WARNING,
        "channels {channels} put the spectrum up to {detail:+.1f} eV from where the rest of the array does",
    ),
    "channels_wide": Kind(
        WARNING, "channels {channels} are up to {detail:.1f} times as wide as the usual one"
    ),
    "channels_dim": Kind(WARNING, "channels {channels} count at under a third of the usual one's rate"),
    "channels_flagged": Kind(
        WARNING, "channels {channels} are flagged far more often than the rest: {detail}"
    ),
    # The energy scale
    "lines_moved": Kind(
        WARNING,
        "calibration lines have moved by up to {detail:+.1f} eV on channels {channels}: use --track, or "
        "calibrate again",
    ),
    "scale_wrong": Kind(
        CRITICAL,
        "calibration lines have moved by up to {detail:+.1f} eV on channels {channels}, and events that are "
        "off by over a FWHM are flagged: use --track, or calibrate again",
    ),
    "gain_unknown": Kind(
        CRITICAL,
        "the gain has changed on channels {channels}, and events are flagged while no line shows what it is",
    ),
    "gain_jumped": Kind(
        WARNING,
        "the gain of channels {channels} has just jumped, by up to {detail:+.1f} eV. Tracking has "
        "corrected it, but the events before that may be off by as much",
    ),
    "scale_unsure": Kind(
        WARNING,
        "a peak lies {detail:+.1f} eV from a calibration line on channels {channels}, and nothing else "
        "tells a "
        "change of gain from a change of sample: the scale is left as it was",
    ),
    "baseline_outside": Kind(
        WARNING,
        "the baseline has left the range that the bank saw on channels {channels}, so their gain may be off: "
        "{detail}",
    ),
    "gain_held": Kind(
        WARNING,
        "tracking cannot check the gain of channels {channels}, since no known line is seen near the "
        "energies that are being measured",
    ),
    # The bank
    "bank_doubted": Kind(
        WARNING,
        "the bank's build had doubts about channels {channels}, which 'tangentd inspect' lists; "
        "in channel {detail[0]}, {detail[1]}",
    ),
    "not_recalibrated": Kind(
        WARNING,
        "channels {channels} keep an earlier filter, because their last calibration failed; "
        "'tangentd inspect --json' says why",
    ),
    "older_bank": Kind(
        WARNING, "bank {detail[0]} ({detail[1]}) was loaded after this one, before the restart; {detail[2]}"
    ),
    "reload_not_noted": Kind(
        WARNING, "a restart would go back to {detail[0]}, since the reload was not noted: {detail[1]}"
    ),
    "state_not_saved": Kind(WARNING, "a restart would forget the gains and the switched channels: {detail}"),
    # Files, which only `apply` reads
    "unfiltered": Kind(WARNING, "{detail}: its rows are flagged as unfiltered"),
    "faulty_file": Kind(WARNING, "{detail}"),
    "channels_stopped": Kind(
        WARNING, "channels {channels} stop counting for a part of the time, which the live time allows for"
    ),
    "long_silence": Kind(
        WARNING,
        "no channel has a record for {detail[0]:.0f} s from {detail[1]}{detail[2]}. That counts as live "
        "time: if writing was paused, leave it out with --time or --states",
    ),
    "live_time_unsure": Kind(
        WARNING,
        "no record holds a second pulse, as when the trigger takes only isolated pulses. At this rate such a "
        "trigger hides many photons, so the live time is not known well: use the contaminated or short mode",
    ),
}
FILE_KINDS = ("unfiltered", "faulty_file", "channels_stopped", "long_silence", "live_time_unsure")
# A word or two for a channel that a condition names, if the fault is that channel's own.
LABELS = {
    "channels_silent": "silent",
    "triggers_off": "trigger off",
    "upstream_loss": "losing records",
    "bank_stale": "stale",
    "pile_up": "piled up",
    "records_too_short": "records too short",
    "tails_disagree": "tails disagree",
    "trigger_moved": "trigger moved",
    "gain_changed": "gain changed",
    "channels_misaligned": "misaligned",
    "channels_wide": "wide",
    "channels_dim": "low rate",
    "channels_flagged": "often flagged",
    "lines_moved": "lines moved",
    "scale_wrong": "scale wrong",
    "gain_unknown": "gain unknown",
    "scale_unsure": "scale unsure",
    "baseline_outside": "baseline moved",
    "bank_doubted": "doubted",
    "not_recalibrated": "not recalibrated",
}


class Sign(NamedTuple):
    """What is seen at one moment, before it has words or a history."""

    kind: str
    channels: Collection[int] = ()
    detail: Any = None  # of several channels' numbers, the one furthest from zero

    @classmethod
    def frames_disagree(cls, speed: float | None) -> "Sign":
        """`speed` is that of the frames over the stamps', or None if the stamps stand still."""
        if speed is None:
            detail = "the stamps stand still, so events cannot be chosen by time or given their states"
        else:
            detail = f"the frames run at {speed:.3g} of the stamps' rate, so the live time follows the stamps"
        return cls("frames_disagree", detail=detail)

    @property
    def text(self) -> str:
        return KINDS[self.kind].words.format(channels=format_channels(self.channels), detail=self.detail)

    def condition(self, since_ns: int, until_ns: int | None = None) -> Condition:
        return Condition(
            kind=self.kind,
            severity=KINDS[self.kind].severity,
            channels=tuple(sorted(self.channels)),
            since_ns=since_ns,
            text=self.text,
            until_ns=until_ns,
        )
