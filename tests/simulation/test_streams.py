"""Unbroken streams, and Dastard's triggers on them."""

import numpy as np
import pytest

import harness
from tangentd.formats.runs import open_run
from tangentd.records import Geometry
from tangentd.simulation.runs import Simulation
from tangentd.simulation.tes import Tes
from tangentd.simulation.triggers import trigger

GEOMETRY = Geometry(1024, 256, 6.4e-6)


def test_a_stream_equals_one_long_integration():
    tes, rng = Tes().with_fall_time(80 * 6.4e-6), np.random.default_rng(0)
    onsets, energies = np.cumsum(rng.uniform(2, 600, 12)), rng.uniform(1000, 9000, 12)
    exact = tes.pulses(Geometry(4000, 0, 6.4e-6), energies[None], onsets[None])[0]
    np.testing.assert_allclose(tes.stream(6.4e-6, energies, onsets, 4000, 8000), exact, atol=0.3)
    late = (
        Tes(slow_capacity=0)
        .with_fall_time(80 * 6.4e-6)
        .pulses(GEOMETRY, np.array([[100.0]]), np.zeros((1, 1)))[0]
    )
    assert 80 / np.log(late[300] / late[380]) == pytest.approx(80, rel=0.01)


@pytest.mark.parametrize(
    ("mode", "recorded"),
    [("edge", [0, 2, 4, 5]), ("isolated", [5]), ("single", [0, 5]), ("contaminated", [0, 1, 2, 3, 4, 5])],
)
def test_which_pulses_get_records(mode, recorded):
    frames = np.array([2000, 2600, 3200, 4000, 4900, 9000])
    assert trigger(frames, GEOMETRY, mode)[0].tolist() == recorded


def test_short_records_are_cut_as_dastard_cuts_them(data):
    frames = harness.captured_frames(data, "../modes/varlen_records.jsonl")
    headers = harness.parsed(frames, 1024)[0].headers
    headers = headers[headers["index"] == 0]
    _, presamples, samples = trigger(headers["frame"], GEOMETRY, "short")
    assert (presamples == 0).sum() > 10
    assert (presamples[1:-1] == headers["presamples"][1:-1]).all() and (samples == headers["samples"])[
        1:-1
    ].all()


def test_overlapping_records_share_their_samples_and_the_rate_is_as_asked():
    simulation = Simulation(1, 1000, rate_hz=300, trigger="contaminated", drift=1e-3)
    ((truth, records),) = simulation.triggered(simulation.truth(1))
    gaps = np.diff(truth["frame"])
    assert 1 / (gaps.mean() * 6.4e-6) == pytest.approx(300, rel=0.1) and (gaps < 1024).sum() > 500
    for row in np.flatnonzero(gaps < 1024):
        assert (records.samples[row, gaps[row] :] == records.samples[row + 1, : -gaps[row]]).all()


def test_the_command_writes_short_records_with_their_truth(cli, tmp_path):
    flags = "--channels", 1, "--pulses", 200, "--rate", 100, "--trigger", "short", "--fall-time", 100
    count = cli("simulate", "-o", tmp_path, *flags, "--json").json()["records"]
    headers, _ = open_run(tmp_path / "pulses")[0][0].read()
    assert (headers["frame"] == np.load(tmp_path / "truth.npy")["frame"]).all()
    assert len(np.load(tmp_path / "photons.npy")) == 200 >= count > 195
    assert np.mean(headers["samples"] < 1024) == pytest.approx(0.68, abs=0.1)
