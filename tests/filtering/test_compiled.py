"""The compiled kernel gives what numpy gives."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import crowding
from tangentd import Flag, build_bank, load_bank
from tangentd.filtering.engine import Engine
from tangentd.filtering.kernel import NUMPY
from tangentd.formats.ljh import open_ljh
from tangentd.kernel import loading
from tangentd.records import INT16, Records

pytestmark = pytest.mark.slow

SAMPLE = np.arange(1024)
SPOILT = {
    "slipped": lambda s: s + 4096 * (SAMPLE > 400),
    "clipped": lambda s: np.minimum(s, 12_000),
    "flat": lambda s: s[:, :1] + 0 * s,
    "inverted": lambda s: 18_000 - s,
    "wrapped": lambda s: s + 50_000,
    "late": lambda s: s[:, np.maximum(SAMPLE - 2, 0)],
    "early": lambda s: s[:, np.minimum(SAMPLE + 1, 1023)],
    "of another gain": lambda s: 9000 + 1.015 * (s - 9000),
    "small": lambda s: 9000 + 0.2 * (s - 9000),
    "random": lambda s: np.random.default_rng(0).integers(0, 65536, s.shape),
}


def both(kernel, channels, slots, records, batch=300):
    """Events and remarks by numpy, and by the kernel."""
    results = []
    for function in (NUMPY, kernel.filtering):
        (engine := Engine(channels)).kernel = function
        assert engine.fits(slots, records.headers).all()
        pieces = [
            engine.filter(slots[at : at + batch], records[at : at + batch])
            for at in range(0, len(slots), batch)
        ]
        results.append([np.concatenate(part) for part in zip(*pieces, strict=True)])
    return results


def assert_agree(kernel, channels, records, slots=None):
    slots = np.zeros(len(records), np.intp) if slots is None else slots
    (reference, noted), (events, remarks) = both(kernel, channels, slots, records)
    for name in ("channel", "channel_index", "frame", "time_ns", "gain"):
        assert (events[name] == reference[name]).all()
    same = (events["flags"] == reference["flags"]) & (events["grade"] == reference["grade"])
    same &= np.all([remarks[name] == noted[name] for name in ("orphan", "tried", "retimed")], axis=0)
    assert (~same).sum() <= 1 + 0.002 * len(same)  # rounding can tip a record that lies on a limit
    valid = same & (reference["flags"] & ~np.uint32(Flag.DEGRADED) == 0)
    events, reference, sigma = events[valid], reference[valid], reference["energy_sigma"][valid]
    for name, tolerance in {
        "energy": 0.03 * sigma,
        "energy_optimal": 0.03 * sigma,
        "energy_sigma": 0.01 * sigma,
        "arrival": 0.002,
        "baseline": 0.05,
        "residual_rms": 0.01 * reference["residual_rms"],
    }.items():
        assert (abs(events[name] - reference[name]) <= tolerance).all(), name
    np.testing.assert_allclose(remarks["gap"], noted["gap"])
    np.testing.assert_allclose(remarks["tail"][same], noted["tail"][same], atol=0.01)
    np.testing.assert_allclose(remarks["gain_error"][same], noted["gain_error"][same], atol=1e-4)
    return events


@pytest.mark.parametrize("trigger", ["contaminated", "short"])
def test_crowded_records(kernel, trigger):
    _, records = crowding.recorded(crowding.stream(150, trigger, photons=4000, seed=5))
    events = assert_agree(kernel, [crowding.taught(150, "short")], records)
    assert np.bincount(events["grade"], minlength=4).min() > 100


@pytest.mark.parametrize("how", SPOILT)
def test_spoilt_records(kernel, sim, how):
    headers, samples = open_ljh(sim.file(1)).read(0, 600)
    samples = samples.copy()
    samples[::2] = np.rint(SPOILT[how](samples[::2].astype(int))).astype(int) % 65536
    assert len(assert_agree(kernel, [sim.bank.channels[1]], Records(headers, samples))) > 200


def test_second_records_signed_samples_and_absurd_frames(kernel, sim):
    headers, samples = open_ljh(sim.file(1)).read(0, 400)
    records = Records(headers, samples)[np.sort(np.append(np.arange(400), np.arange(0, 400, 5)))]
    records.headers["sample_type"][1::3] = INT16
    records.headers["frame"][300:] = np.resize([0, 2**63 - 1, -(2**63), 5, -1], 180)
    good = assert_agree(kernel, [sim.bank.channels[1]], records)
    ordinary = good["frame"][np.isin(good["frame"], headers["frame"])]
    assert len(ordinary) == len(set(ordinary)) > 200


def test_real_channels_of_different_geometry_in_one_batch(kernel, nsls2, bessy, aps):
    runs = nsls2, bessy, aps
    headers, samples = zip(*(open_ljh(run.pulses).read(0, 400) for run in runs), strict=True)
    width, slots = max(rows.shape[1] for rows in samples), np.repeat(range(3), list(map(len, samples)))
    padded = [np.pad(rows, ((0, 0), (0, width - rows.shape[1]))) for rows in samples]
    order = np.argsort(np.concatenate([np.arange(len(rows)) for rows in samples]), kind="stable")
    banks = nsls2.bank, bessy.bank, build_bank(aps.pulses, aps.noise, aps.lines, energy_range=(510, 625))
    channels = [dataclasses.replace(*bank.channels.values(), channel=n) for n, bank in enumerate(banks)]
    records = Records(np.concatenate(headers), np.concatenate(padded))[order]
    assert len(assert_agree(kernel, channels, records, slots[order])) > 680


def test_the_papers_method(kernel, sim):
    bank = build_bank(sim.pulses, sim.noise, sim.lines, channels=[1], method="paper", low_pass_hz=12e3)
    assert len(assert_agree(kernel, [bank.channels[1]], Records(*open_ljh(sim.file(1)).read()))) > 1200


def test_a_bank_of_the_first_release(kernel):
    stored = Path(__file__).parents[1] / "stored/version1"
    channel = load_bank(stored / "array.bank").channels[1]
    assert len(assert_agree(kernel, [channel], Records(*open_ljh(stored / "damaged_chan1.ljh").read())))


def test_the_kernel_can_take_over_in_mid_stream(kernel):
    _, records = crowding.recorded(crowding.stream(150, "short", photons=2000, seed=6))
    channel, slots = crowding.taught(150, "short"), np.zeros(len(records), np.intp)
    engine, pieces = Engine([channel]), []
    for at in range(0, len(slots), 7):
        engine.kernel = kernel.filtering if at % 2 else NUMPY
        pieces.append(engine.filter(slots[at : at + 7], records[at : at + 7])[0])
    events, (reference, _) = np.concatenate(pieces), Engine([channel]).filter(slots, records)
    assert np.mean(events["flags"] == reference["flags"]) > 0.998
    good = (events["flags"] | reference["flags"]) == 0
    np.testing.assert_allclose(events["energy"][good], reference["energy"][good], atol=0.1)


@pytest.mark.parametrize("slots", [np.arange(2000) % 7, np.arange(2000) // 1900, np.zeros(2000, int)])
def test_threads_change_no_event(kernel, slots):
    channel = crowding.taught(150, "short", 0)
    _, records = crowding.recorded(crowding.stream(150, "short", photons=2100, seed=6, slow=0))
    results = []
    for threads in (1, 3):
        engine = Engine([dataclasses.replace(channel, channel=number) for number in range(7)])
        engine.kernel = loading.load(threads).filtering
        results.append(engine.filter(slots, records[:2000])[0])
    assert results[0].tobytes() == results[1].tobytes() and np.mean(results[0]["flags"] == 0) > 0.3
