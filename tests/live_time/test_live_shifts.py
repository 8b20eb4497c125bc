"""Good time intervals from the stream: a Dastard that runs in real time, the service, and what follows it."""

import signal
import time

import numpy as np
import pytest

from harness import FakeDastard, Process, Service, free_port, wait_for
from tangentd import EVENT_DTYPE, make_spectrum
from tangentd.consumers.counting.spectra import Selection
from tangentd.consumers.viewer.board import Board
from tangentd.formats.dastard import TriggerCounts
from tangentd.formats.event_reading import EventSource
from tangentd.formats.ljh import open_ljh
from tangentd.formats.messages import EventBatch
from tangentd.intake.history import History, Setting
from tangentd.live_time.intervals import Interval, joined
from tangentd.records import HEADER
from tangentd.serving.accounting import upstream
from tangentd.serving.accounting.counting import Counting

PERIOD_S, BLOCK_S, SECOND = 6.4e-6, 0.05, 10**9
LIKE = Interval(0, 0, 0, frame_s=PERIOD_S)


def block(frames_s, stamps_s):
    events = np.zeros(2, EVENT_DTYPE)
    events["frame"] = np.rint((frames_s + np.array([0, 0.04])) / PERIOD_S)
    events["time_ns"] = np.rint(SECOND * (stamps_s + np.array([0, 0.04])))
    return events


def followed(frames=lambda s: s, stamps=lambda s: s, settings=(), sent=lambda s: True):
    """Half a minute of a readout whose clock is far from ours: the intervals, and the kinds of conditions."""
    history, found, settings = History(), [], dict(settings)
    counting, state = Counting(history), ""
    for now in np.arange(600) * BLOCK_S:
        history.look(now)
        if now % 1 == 0:
            history.hear_counts(now, round(SECOND * (1000 + stamps(now))))
        if now in settings:
            history.note(now, settings[now])
            state = settings[now].state
        if sent(now):
            events = block(frames(now), 1000 + stamps(now))
            found += counting.advance(events, now + BLOCK_S, state, LIKE, lambda off: tuple(off))
    return joined(found), [sign.kind for sign in counting.signs(30)]


def seconds_of(intervals, **wanted):
    return sum(each.seconds for each in intervals if all(getattr(each, k) == v for k, v in wanted.items()))


@pytest.mark.parametrize("step_s", [3600, 5, -5])
def test_a_step_of_the_clock(step_s):
    intervals, kinds = followed(stamps=lambda s: s + step_s * (s > 10))
    assert seconds_of(intervals) == pytest.approx(30, abs=0.1) and kinds == ["clock_stepped"]


def test_jitter_and_a_restart_of_the_frames_are_no_steps():
    intervals, kinds = followed(lambda s: s % 20, lambda s: s + 0.06 * np.sin(1000 * s))
    assert seconds_of(intervals) == pytest.approx(30, abs=0.1) and not kinds


@pytest.mark.parametrize("fault", [{"frames": lambda s: s / 30}, {"stamps": lambda s: 0}])
def test_clocks_that_disagree(fault):
    intervals, kinds = followed(**fault)
    assert 24 < seconds_of(intervals) < 30.1 and kinds == ["frames_disagree"]


@pytest.mark.parametrize("frames_stop", [True, False])
def test_a_stopped_source_is_no_interval(frames_stop):
    settings = {5.0: Setting(running=False), 25.0: Setting()}
    intervals, kinds = followed(
        lambda s: s - 20 * (frames_stop and s > 5), settings=settings, sent=lambda s: not 5 <= s < 25
    )
    assert seconds_of(intervals) == pytest.approx(10, abs=0.1) and not kinds


def test_dark_states_and_triggers_that_are_off_keep_their_own_times():
    settings = {
        3.0: Setting("A"),
        5.0: Setting("DARK"),
        12.0: Setting("A", untriggered=frozenset([7])),
        20.0: Setting("A"),
    }
    intervals, _ = followed(settings=settings, sent=lambda s: not 4 <= s < 21)
    found = [
        seconds_of(intervals, state=state, off=off) for state, off in (("DARK", ()), ("A", (7,)), ("A", ()))
    ]
    assert found == pytest.approx([7, 8, 12], abs=0.1)


def test_states_that_were_set_during_a_stall_lie_between_the_trigger_counts():
    history = History()
    for now in (0, 0.5, 1, 1.5, 2):
        history.look(now)
        history.note(now, Setting("A"))
        if now % 1 == 0:
            history.hear_counts(now, (1000 + round(now)) * SECOND)
    history.look(22)
    for second in range(3, 23):
        history.hear_counts(22, (1000 + second) * SECOND)
        history.note(22, Setting("ABCD"[(second - 2) // 6]))
    history.look(22.4)
    labels, which = history.states(22.1, "D", (1000 + np.array([7.5, 8.5, 9.5, 13, 17, 21.5])) * SECOND)
    assert [labels[each] for each in which] == ["A", "A or B", "B", "B", "C", "D"]


def test_an_earlier_change_of_unknown_time_does_not_misplace_the_next():
    history = History()
    history.note(0, Setting("A"))
    for now in (1, 2, 3):
        history.hear_counts(now, (1000 + now) * SECOND)
    history.note(3.5, Setting("B"))
    labels, which = history.states(3.6, "B", (1000 + np.array([3.4, 3.55])) * SECOND)
    assert [labels[each] for each in which] == ["A", "B"]


@pytest.mark.parametrize("lost", [0, 900])
def test_a_loss_is_counted_only_once_it_is_certain(monkeypatch, lost):
    rng, clock, told = np.random.default_rng(0), [time.monotonic()], []
    loss = upstream.UpstreamLoss(lambda *each: told.append(each))
    monkeypatch.setattr(upstream.time, "monotonic", lambda: clock[0])
    for number in range(1200):
        clock[0] += BLOCK_S
        jitter_ns = int(rng.integers(-120, 121)) * 10**6
        headers = np.zeros(30, HEADER)
        headers["sample_period_s"] = PERIOD_S
        headers["frame"] = np.sort((number + rng.random(30)) * BLOCK_S / PERIOD_S)
        headers["time_ns"] = 6400 * headers["frame"] + jitter_ns
        if not 600 <= number < 600 + lost // 30:
            loss.received(clock[0], headers)
        if number % 20 == 19:
            loss.counted(TriggerCounts((number + 1) * SECOND // 20 + jitter_ns, SECOND, np.array([600])))
            loss.settle(clock[0])
    assert loss.triggers[0] > 30_000 and sum(count for _, _, count in told) == loss.lost(np.array([0]))[0]
    assert lost - 400 <= loss.lost(np.array([0]))[0] <= lost and bool(told) == bool(lost)


@pytest.mark.parametrize("seed", range(5))
def test_the_window_after_a_step_of_the_clock_shows_no_loss(monkeypatch, seed):
    rng, clock, told = np.random.default_rng(seed), [time.monotonic()], []
    loss = upstream.UpstreamLoss(lambda *each: told.append(each))
    monkeypatch.setattr(upstream.time, "monotonic", lambda: clock[0])
    for number in range(2000):
        clock[0] += BLOCK_S
        lead_ns = int(rng.integers(-60, 61)) * 10**6 + 5 * SECOND * (number // 130)
        headers = np.zeros(30, HEADER)
        headers["sample_period_s"] = PERIOD_S
        headers["frame"] = np.sort((number + rng.random(30)) * BLOCK_S / PERIOD_S)
        headers["time_ns"] = 6400 * headers["frame"] + lead_ns
        loss.received(clock[0], headers)
        if number % 20 == 19:
            loss.counted(TriggerCounts((number + 1) * SECOND // 20 + lead_ns, SECOND, np.array([600])))
            loss.settle(clock[0])
    assert loss.triggers[0] > 30_000 and not told


def test_the_page_gives_each_channel_its_own_live_time():
    board, rng = Board(), np.random.default_rng(0)
    for second in range(20):
        events = np.zeros(300, EVENT_DTYPE)
        events["channel"], events["energy"] = rng.integers(1, 4 if second < 10 else 3, 300), 500
        events["flags"] = (events["channel"] == 2) & (rng.random(300) < 0.5)
        interval = Interval(second * SECOND, (second + 1) * SECOND, 1.0, "A")
        board.add([EventBatch(events, "session", second, "bank", "A", intervals=(interval,))])
    stacks = [board.stack(Selection(channel)) for channel in (1, 2, 3, 9)]
    assert [stack.real_s[0] for stack in stacks] == pytest.approx([20] * 4)
    assert [stack.live_s[0] for stack in stacks] == pytest.approx([20, 10, 10, 0], abs=0.7)


class Readout:
    """Four channels' lone pulses, evenly spaced at 100 a second, sent block by block in real time."""

    RATE = 400

    def __init__(self, dastard, sim):
        self.dastard, self.running, self.triggering, self.step_s, self.jitter_s = dastard, True, True, 0, 0
        self.files = [open_ljh(sim.file(channel)).read() for channel in (1, 2, 3, 4)]
        self.start_s, self.blocks, self.counted, self.truth = time.time(), 0, 0, {}
        self.state, self.rng = "", np.random.default_rng(0)

    def set(self, state):
        self.dastard.tell("STATELABEL", state)
        self.state = state

    def run(self, seconds, lit=True):
        for _ in range(round(seconds / BLOCK_S)):
            self.blocks += 1
            time.sleep(max(self.start_s + self.blocks * BLOCK_S - time.time(), 0))
            start_ns = round(SECOND * (self.start_s + self.step_s + self.jitter_s * self.rng.uniform(-1, 1)))
            for pulse in (
                range(5 * self.blocks - 5, 5 * self.blocks)
                if lit and self.running and self.triggering
                else ()
            ):
                self.counted += 1
                self.truth[frame := round(pulse * 0.01 / PERIOD_S)] = self.state
                for headers, samples in self.files:
                    header = headers[pulse % 1500 : pulse % 1500 + 1].copy()
                    header["frame"], header["time_ns"] = frame, start_ns + 6400 * frame
                    self.dastard.records.send([(header.tobytes(), samples[pulse % 1500].tobytes())])
            if self.blocks % 20 == 0 and self.running:
                end_ns = start_ns + self.blocks * SECOND // 20
                self.dastard.tell(
                    "TRIGGERRATE", TriggerCounts(end_ns, SECOND, np.full(4, self.counted)).encode()
                )
                self.counted = 0

    def trigger(self, on, auto=False):
        self.triggering = on
        self.dastard.tell(
            "TRIGGER", [{"ChannelIndices": [0, 1, 2, 3], "EdgeTrigger": on, "AutoTrigger": auto}]
        )

    def source(self, running):
        self.running = running
        self.dastard.tell("STATUS", {"Running": running})
        self.dastard.tell("CHANNELNAMES", NAMES) if running else None


NAMES = ["chan1", "chan2", "chan3", "chan4"]


@pytest.fixture
def shift(sim, own, tmp_path):
    """A readout, its service, and a function that ends the recording and gives its source of events."""
    dastard = own(FakeDastard(free_port(), [("CHANNELNAMES", NAMES), ("STATUS", {"Running": True})]))
    service = own(Service(sim.path, "--dastard", dastard.address, "--kernel", "numpy"))
    recorder = own(
        Process("record", "--events", service.events, "--control", service.control.endpoint, "-o", tmp_path)
    )
    dastard.answer()
    dastard.records.await_indices(range(4))
    recorder.wait_for_log("recording to")
    wait_for(lambda: service.status()["dastard"]["names_confirmed"])
    readout = Readout(dastard, sim)

    def finish():
        service.settled(4 * len(readout.truth))
        assert service.end(signal.SIGTERM) == recorder.end(signal.SIGTERM) == 0
        source = EventSource(tmp_path)
        events = source.read(["frame"], ["state"])
        stack = make_spectrum(tmp_path, 0, 20_000, by="state")
        assert not source.gaps and "inferred" not in " ".join(stack.notes)
        kinds = {condition.kind for condition in source.conditions}
        return (
            events,
            dict(
                zip(
                    stack.keys,
                    zip(stack.real_s, stack.counts.sum(1) / stack.live_s, strict=False),
                    strict=True,
                )
            ),
            kinds,
        )

    return readout, service, finish


@pytest.mark.slow
def test_stops_pauses_and_steps_through_the_service_and_the_recorder(shift):
    readout, _, finish = shift
    readout.jitter_s = 0.06
    readout.run(3)
    readout.set("A")
    readout.run(2)
    readout.trigger(False, auto=True)
    readout.run(2)
    readout.trigger(True)
    readout.run(2)
    readout.set("PAUSE")
    readout.run(2, lit=False)
    readout.set("B")
    readout.run(2)
    readout.source(False)
    readout.run(2)
    readout.source(True)
    readout.set("B")
    readout.run(3)
    readout.step_s = 3600
    readout.run(3)
    _, found, kinds = finish()
    assert [found[state][0] for state in ("A", "PAUSE", "B")] == pytest.approx([4, 2, 8], abs=0.3)
    assert [found[state][1] for state in "AB"] == pytest.approx([Readout.RATE] * 2, rel=0.05)
    assert {"auto_triggers_only", "source_stopped", "clock_stepped"} <= kinds
    assert not kinds & {"triggers_off", "upstream_loss", "source_frozen", "source_disconnected"}


@pytest.mark.slow
def test_a_stall_of_the_service_gives_no_event_a_wrong_state(shift):
    readout, service, finish = shift
    readout.set("A")
    readout.run(3)
    service.popen.send_signal(signal.SIGSTOP)
    for state in "BCD":
        readout.run(3.3)
        readout.set(state)
    readout.run(2)
    service.popen.send_signal(signal.SIGCONT)
    readout.run(3)
    events, found, kinds = finish()
    true = [readout.truth[frame] for frame in events["frame"].tolist()]
    assert np.mean([own not in label for own, label in zip(true, events["state"], strict=True)]) < 0.005
    assert np.mean(events["state"] == np.array(true, object)) > 0.7
    assert [found[state][1] for state in "ABCD"] == pytest.approx([Readout.RATE] * 4, rel=0.03)
    assert "state_uncertain" in kinds and not kinds & {"upstream_loss", "source_frozen", "no_records"}
