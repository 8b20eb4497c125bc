"""Looking at a run with no bank, from files and from the stream."""

import json
import shlex

import numpy as np
import pytest

import harness
from accuracy import LINES, SOFT_LINES
from altering import altered
from tangentd import load_bank
from tangentd.simulation.runs import K_ALPHA, Simulation


def test_the_suggested_command_builds_the_right_bank(cli, sim, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = cli("survey", sim.file(1), "-o", "survey.html")
    assert "<img" in (tmp_path / "survey.html").read_text()
    (command,) = (line for line in done.out.splitlines() if "tangentd build" in line)
    assert cli(*shlex.split(command)[1:]).code == 0
    assert {line["name"] for line in load_bank("array.bank").provenance["lines"]} == set(LINES)


@pytest.mark.parametrize(
    ("run", "lines", "state"),
    [
        ("nsls2", SOFT_LINES, None),
        ("bessy", SOFT_LINES, None),
        pytest.param("ssrl", SOFT_LINES, "CAL0", marks=pytest.mark.slow),
    ],
)
def test_real_calibrations_are_recognised(cli, data, run, lines, state):
    found = cli("survey", data / run, "--json").json()
    assert set(found["suggested_lines"]) >= set(lines)
    assert state is None or found["suggested_states"] == [state]


@pytest.mark.parametrize("run", ["aps", "odd/regress_chan3.ljh", "nsls2/20240405_run0000"])
def test_nothing_is_guessed_from_one_peak_or_noise(cli, data, run):
    found = cli("survey", data / run, "--json").json()
    assert found["channels"] and not found["suggested_lines"] and found["confidence"] == "unknown"


def test_a_continuum_gets_no_lines(cli, sim, tmp_path):
    def smeared(samples):
        return 9000 + (samples - 9000) * np.random.default_rng(0).uniform(0.7, 1.2, (len(samples), 1))

    assert not cli("survey", altered(sim.file(1), tmp_path / "run", samples=smeared), "--json").json()[
        "suggested_lines"
    ]


def test_it_listens_to_dastard(own, sim):
    dastard = own(harness.FakeDastard(harness.free_port(), [("CHANNELNAMES", ["chan7"])]))
    survey = own(harness.Process("survey", "--dastard", dastard.address, "--seconds", 4, "--json"))
    dastard.answer()
    dastard.records.await_indices([0])
    dastard.records.send(harness.messages(sim.file(1)))
    assert survey.popen.wait(harness.PATIENCE_S) == 0
    found = json.loads(survey.log[survey.log.index("{") :])
    assert [each["channel"] for each in found["channels"]] == [7] and set(found["suggested_lines"]) == set(
        LINES
    )


def test_iron_55_is_known_with_a_caution(cli, tmp_path):
    Simulation(1, 2000, noise_records=1, lines=K_ALPHA[:1], continuum=0).write(tmp_path)
    done = cli("survey", tmp_path / "pulses")
    assert "MnKAlpha,MnKBeta" in done.out and "check that this is your source" in " ".join(done.out.split())
