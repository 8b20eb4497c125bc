"""What the service or `apply` knows reaches every outlet."""

import logging
import signal
import urllib.request

import numpy as np
import pandas as pd
import pytest
import yaml

from accuracy import SOFT_LINES
from altering import altered
from harness import Process, free_port, messages, wait_for
from tables import DOCS
from tangentd import TangentdWarning, apply_bank, build_bank
from tangentd.consumers.recording.conditions import ConditionNotes
from tangentd.formats.event_reading import EventSource
from tangentd.formats.messages import pack
from tangentd.formats.notices import Health
from tangentd.monitoring.timeline import Timeline
from tangentd.monitoring.wording import FILE_KINDS, KINDS, Sign

SECOND = 10**9


def later(samples):
    return samples[:, np.maximum(np.arange(samples.shape[1]) - 2, 0)]


def health(*conditions):
    lists = {name: [] for name in ("warnings", "doubts", "failed", "disabled", "absent", "dead", "stale")}
    return Health("s", 0, "b", "", tracking=False, shard=[0, 1], doubted=[], conditions=conditions, **lists)


def test_a_moved_trigger_reaches_the_status_the_metrics_the_log_and_the_recording(
    attach, cli, own, sim, tmp_path
):
    port = free_port()
    feed, service, _ = attach(sim.path, "--metrics", f"127.0.0.1:{port}")
    folder = tmp_path / "events"
    recorder = own(Process("record", "--events", service.events, "-o", folder))
    wait_for(lambda: feed.send(messages(sim.file(1), 1)) or any(folder.glob(".*.journal")))
    feed.send(messages(altered(sim.file(2), tmp_path, samples=later), 200))

    def moved():
        return [c for c in service.status()["conditions"] if c["kind"] == "trigger_moved"]

    (condition,) = wait_for(moved)
    assert (condition["channels"], condition["severity"]) == ([2], "warning")
    assert condition["text"] in service.status()["warnings"]
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as reply:
        assert 'tangentd_condition{kind="trigger_moved",severity="warning"} 1.0' in reply.read().decode()
    service.wait_for_log("trigger_moved has begun")
    assert moved()[0]["since_ns"] == condition["since_ns"]
    wait_for(lambda: any(folder.glob("conditions-*")))
    feed.send(messages(sim.file(2)))
    service.wait_for_log("trigger_moved has ended")
    assert recorder.end(signal.SIGTERM) == 0

    fitted = cli("fit", folder, "--line", "MnKAlpha", "--json").json()
    (stored,) = [c for c in fitted["conditions"] if c["kind"] == "trigger_moved"]
    assert stored["channels"] == [2] and stored["since_ns"] == condition["since_ns"] < stored["until_ns"]
    assert any("UTC" in text and "the trigger has moved on channels 2" in text for text in fitted["warnings"])
    assert len(pd.read_parquet(folder)) > 1700


def test_apply_says_when_and_where_though_the_run_ends_well(cli, sim, tmp_path):
    def for_a_while(samples):
        return np.vstack([samples[:300], later(samples[300:500]), samples[500:]])

    path = altered(sim.file(3), tmp_path, samples=for_a_while)
    result = cli("apply", sim.path, path, "-o", tmp_path / "e.npy", "--json").json()
    (condition,) = result["conditions"]
    times = np.load(tmp_path / "e.npy")["time_ns"]
    assert (condition["kind"], condition["channels"]) == ("trigger_moved", [3])
    assert times[170] < condition["since_ns"] < times[400] < condition["until_ns"] < times[1200]
    assert result["warnings"] == [condition["text"]]
    with pytest.warns(TangentdWarning, match="the trigger has moved on channels 3"):
        apply_bank(sim.bank, path)


def test_a_build_raises_its_doubts_and_failures(sim):
    with pytest.warns(TangentdWarning) as raised:
        bank = build_bank(sim.pulses, sim.noise, ["MnKAlpha", "FeKAlpha", "CoKAlpha"], channels=[1, 9])
    said = [str(warning.message) for warning in raised]
    doubts = [f"channel 1: {doubt}" for doubt in bank.channels[1].summary["doubts"]]
    assert doubts and said == [
        *doubts,
        "channel 9: no new filter: the pulse run has no file for this channel",
    ]


@pytest.mark.slow
def test_a_real_channel_that_changed_is_judged_in_the_chosen_state(cli, data, tmp_path):
    path = data / "ssrl/20200219_chan9.off"
    cli("build", "--pulses", path, "--states", "CAL0", "--lines", ",".join(SOFT_LINES), "-o", tmp_path / "b")

    def kinds(state):
        result = cli("apply", tmp_path / "b", path, "--states", state, "-o", tmp_path / "e.npy", "--json")
        return {condition["kind"] for condition in result.json()["conditions"]} - {"bank_doubted"}

    assert "bank_stale" in kinds("CAL3") and not kinds("CAL0")


def test_a_flicker_is_one_condition_and_a_blink_is_not_logged(caplog):
    timeline, sign = Timeline(), Sign("pile_up", [4])
    with caplog.at_level(logging.INFO):
        timeline.update([Sign("source_stopped")], 0)
        since = {c.since_ns for t in range(1, 20) for c in timeline.update([sign] * (t % 2), t * SECOND)}
        timeline.update([sign._replace(channels=[4, 5])], 20 * SECOND)
        assert timeline.update([], 30 * SECOND) == []
    assert since == {SECOND}
    assert [line.split(":")[0].split(";")[0] for line in caplog.messages] == [
        "pile_up has begun",
        "pile_up has spread",
        "pile_up has ended",
    ]


def test_a_recording_keeps_each_set_of_channels_with_its_own_times(tmp_path):
    notes = ConditionNotes(tmp_path)
    for second, channels in enumerate([[3], [3], [3, 7], [3, 7], [], [3]], 100):
        held = [Sign("bank_stale", channels).condition((100 if second < 105 else 105) * SECOND)]
        notes.hear("stream", Health.decode(health(*held * bool(channels)).encode()), second * SECOND)
    notes.save(at_once=True)
    (source := EventSource(tmp_path)).read(["frame"])
    stretches = [(c.channels, c.since_ns // SECOND, c.until_ns // SECOND) for c in source.conditions]
    assert stretches == [((3,), 100, 101), ((3, 7), 102, 103), ((3,), 105, 105)]
    assert "in 3 stretches" in source.warnings()[0] and "on channels 3,7" in source.warnings()[0]


def test_the_health_of_an_earlier_release_is_still_read():
    fields = {name: value for name, value in vars(health()).items() if name != "conditions"}
    assert Health.decode(pack({"version": 1, **fields})) == health()


def test_every_kind_has_an_alert_and_is_in_the_manual():
    rules = yaml.safe_load((DOCS.parent / "deploy/prometheus/alerts.yaml").read_text())["groups"][0]["rules"]
    severities = {rule["expr"]: rule["labels"]["severity"] for rule in rules}
    for name, kind in KINDS.items():
        assert f"`{name}`" in (DOCS / "operations.md").read_text("utf-8")
        if name not in FILE_KINDS:
            assert severities[f'tangentd_condition{{kind="{name}"}} == 1'] == kind.severity
