"""A record that is flagged, or a warning, names the true cause."""

import dataclasses
import re

import numpy as np
import pytest

import accuracy
from altering import altered
from tangentd import Flag, apply_bank
from tangentd.filtering.engine import Engine
from tangentd.formats.ljh import open_ljh
from tangentd.records import Records
from tangentd.simulation.runs import Simulation

pytestmark = pytest.mark.usefixtures("each_kernel")


@dataclasses.dataclass(frozen=True)
class Retriggered(Simulation):
    late: float = 0.0

    def truth(self, channel):
        truth = super().truth(channel)
        truth["arrival"] += self.late
        return truth


def applied(cli, bank, path):
    result = cli("apply", bank, path, "-o", path.with_suffix(".npy"), "--json").json()
    return np.load(path.with_suffix(".npy")), " ".join(result["warnings"])


@pytest.mark.parametrize("late", [0.5, -0.5, 2])
def test_a_moved_trigger_costs_no_lone_pulse_and_is_named(cli, sim, tmp_path, late):
    (run := Retriggered(1, 600, noise_records=1, seed=3, late=late)).write(tmp_path)
    events, said = applied(cli, sim.path, tmp_path / "pulses")
    good, truth = events["flags"] == 0, run.truth(1)
    pulls = ((events["energy"] - truth["energy"]) / events["energy_sigma"])[good]
    assert good.mean() > 0.95 and pulls.std() < 1.35 and abs(pulls).max() < 5.5
    assert np.std((events["arrival"] - truth["arrival"])[good]) < 0.05
    assert "trigger has moved" in said and ("later" in said) == (late > 0) and "stale" not in said


@pytest.mark.parametrize("by", [-2, -1, 1, 2])
def test_real_records_that_are_moved_keep_their_energies(nsls2, tmp_path, by):
    def moved(samples):
        return samples[:, np.clip(np.arange(samples.shape[1]) - by, 0, samples.shape[1] - 1)]

    before, after = nsls2.events, apply_bank(nsls2.bank, altered(nsls2.pulses, tmp_path, samples=moved))
    lone = (before["flags"] == 0) & (before["grade"] == 0)
    good = lone & (after["flags"] == 0)
    shift = np.abs(after["energy"] - before["energy"])[good] / before["energy_sigma"][good]
    assert good.sum() > 0.9 * lone.sum() and np.quantile(shift, 0.9) < 0.3 and shift.max() < 4


@dataclasses.dataclass(frozen=True)
class Locked(Simulation):
    def truth(self, channel):
        truth = super().truth(channel)
        truth["arrival"] = truth["arrival"].mean() + 0.05 * (truth["arrival"] - truth["arrival"].mean())
        return truth


def test_a_calibration_that_was_locked_to_the_clock_passes_no_wrong_energy(tmp_path):
    bank = accuracy.built(Locked(1, 1500), tmp_path)
    truth, events = accuracy.unseen(bank, Simulation(1, 1500, seed=3))
    pulls = ((events["energy"] - truth["energy"]) / events["energy_sigma"])[events["flags"] == 0]
    assert len(pulls) > 20 and np.mean(np.abs(pulls) > 4) < 0.02
    assert "locked to the sample clock" in " ".join(bank.channels[1].summary["doubts"])


@pytest.mark.parametrize("gain", [1.01, 0.98])
def test_a_changed_gain_is_not_called_pile_up(cli, sim, tmp_path, gain):
    path = altered(sim.file(1), tmp_path, samples=lambda s: 9000 + gain * (s - 9000))
    events, said = applied(cli, sim.path, path)
    assert np.mean(events["flags"] & Flag.PILEUP > 0) < 0.1 < np.mean(events["flags"] & Flag.GAIN_CHANGED > 0)
    assert float(re.search(r"by about (\S+)%", said)[1]) == pytest.approx(100 * (gain - 1), abs=0.15)
    assert "stale" not in said


def test_heavy_pile_up_is_not_called_a_stale_bank(cli, sim, tmp_path):
    Simulation(1, 800, noise_records=1, trigger="contaminated", rate_hz=900, seed=3).write(tmp_path)
    events, said = applied(cli, sim.path, tmp_path / "pulses")
    assert "pile-up" in said and not any(word in said for word in ("stale", "trigger has", "gain has"))
    assert not (events["flags"] & (Flag.GAIN_CHANGED | Flag.DUPLICATE)).any()


@pytest.mark.parametrize("batch", [1, 7, 100])
def test_a_photons_secondary_record_is_flagged(sim, batch):
    headers, samples = open_ljh(sim.file(1)).read(0, 40)
    headers["frame"] = 4000 * np.arange(1, 41)
    rows = np.concatenate([[*range(at, at + 4), at, at + 2] for at in range(0, 40, 4)])
    headers, samples, second = headers[rows], samples[rows], np.arange(60) % 6 > 3
    headers["frame"][5::6] -= 1
    samples[5::6, 1:] = samples[5::6, :-1]
    engine, records = Engine([sim.bank.channels[1]]), Records(headers, samples)
    pieces = [records[at : at + batch] for at in range(0, 60, batch)]
    flags = np.concatenate([engine.filter(np.zeros(len(some), np.intp), some)[0]["flags"] for some in pieces])
    assert (flags[~second] == sim.events["flags"][:40]).all() and flags[second].all()
    assert np.mean(flags[second] == Flag.DUPLICATE) > 0.8
