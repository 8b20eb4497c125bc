"""The experiment state, from a captured session in which another client keeps asking for the status."""

import json

import numpy as np
import pytest

from tangentd.formats.dastard import parse_status
from tangentd.intake.states import ExperimentState


def tell(machine, now, topic, body):
    value = parse_status(topic, body.encode())
    if topic == "WRITING":
        machine.hear_writing(now, body.encode(), *value)
    elif topic == "STATELABEL":
        machine.hear_label(now, value)
    elif topic == "STATUS":
        machine.hear_source(value)


def steps(data):
    """For each thing that the operator did: the row that names it, and the messages that it caused."""
    messages = []
    for row in map(json.loads, (data / "modes/states.jsonl").read_text().splitlines()):
        if "after" in row:
            yield row, messages
            messages = []
        else:
            messages.append((row["s"], row["topic"], row["body"]))


@pytest.mark.parametrize("seed", range(8))
def test_the_state_is_right_after_every_step_in_any_order_of_repeats(data, seed):
    machine, rng = ExperimentState(), np.random.default_rng(seed)
    for row, messages in steps(data):
        order = rng.permutation(len(messages)) if "SendAllStatus" in row["after"] else range(len(messages))
        for (now, _, _), number in zip(messages, order, strict=True):
            tell(machine, now, *messages[number][1:])
            assert "SendAllStatus" not in row["after"] or machine.label(now) == row["true_state"]
        assert machine.label(row["s"]) == row["true_state"] and machine.certain


@pytest.mark.parametrize("order", [1, -1])
def test_a_late_joiner_is_right_or_says_that_it_is_unsure(data, order):
    for row, messages in steps(data):
        if "SendAllStatus" in row["after"]:
            machine = ExperimentState()
            for _, topic, body in messages[::order]:
                tell(machine, 0, topic, body)
            assert machine.label(1) == row["true_state"] or not machine.certain


def test_the_same_label_set_again_is_news():
    machine = ExperimentState()
    machine.hear_label(0, "CAL0")
    machine.hear_writing(1, b"unpaused", True, "SCAN1")
    machine.hear_label(2, "CAL0")
    assert machine.label(3) == "CAL0"


def test_a_label_that_was_heard_before_the_first_repeat_survives_it():
    state = ExperimentState()
    state.hear_label(0, "C")
    state.hear_label(0.3, "C")
    state.hear_writing(0.3, b"{}", True, "")
    assert state.label(1) == "C" and state.certain
