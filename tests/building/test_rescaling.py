"""`calibrate`."""

import dataclasses

import numpy as np
import pytest

from accuracy import LINES
from altering import altered
from harness import Learner, Process, free_port, local
from interface import STORED
from tangentd import Bank, apply_bank, load_bank
from tangentd.building.rescaling import rescale_bank
from tangentd.building.settings import Settings
from tangentd.simulation.runs import Simulation
from tangentd.spectra.lines import LINES as CATALOGUE


@pytest.mark.parametrize(
    ("suffix", "track", "jobs"), [(".npy", (), 2), (".parquet", ("--track", "MnKa,CuKa"), 1)]
)
@pytest.mark.usefixtures("blank_plots")
def test_a_new_scale_mends_a_changed_gain_and_baseline(cli, sim, tmp_path, suffix, track, jobs):
    warmer = altered(sim.file(1), tmp_path, samples=lambda s: 9000 + (s - 9000) * 1.002 + 300)
    events, new = tmp_path / f"events{suffix}", tmp_path / "new.bank"
    cli("apply", sim.path, warmer, "-o", events, *track)
    result = cli("calibrate", sim.path, events, "--lines", ",".join(LINES), "-o", new, "--json", "-j", jobs)
    assert result.code == 0 and not result.json()["channels"][0]["doubts"]
    assert "channel 2 keeps its earlier filter: too few events" in result.err
    bank, truth = load_bank(new), sim.simulation.truth(1)["energy"]
    np.testing.assert_array_equal(bank.channels[1].surface.patches, sim.bank.channels[1].surface.patches)
    before, after = apply_bank(sim.bank, warmer), apply_bank(bank, warmer)
    good = (after["flags"] == 0) & (truth < 8100)
    assert abs(np.median((before["energy"] - truth)[good])) > 5
    assert (after["energy"] - truth)[good].std() < 1.15 * after["energy_sigma"][good].mean()
    for name in ("energy", "energy_optimal"):
        assert abs(np.median((after[name] - truth)[good])) < 0.5
    assert not cli("apply", new, warmer, "-o", tmp_path / "again.npy").err
    assert cli("report", new, "--channels", 1, "-o", tmp_path / "report.html").code == 0


def test_a_gain_that_had_clean_pulses_flagged_is_mended_and_pileup_is_still_caught(cli, sim, tmp_path):
    warmer = altered(sim.file(1), tmp_path, samples=lambda s: 9000 + (s - 9000) * 1.01)
    cli("apply", sim.path, warmer, "-o", events := tmp_path / "events.npy")
    cli("calibrate", sim.path, events, "--lines", ",".join(LINES), "-j1", "-o", new := tmp_path / "new.bank")
    after, truth = apply_bank(load_bank(new), warmer), sim.simulation.truth(1)
    good, error = after["flags"] == 0, after["energy"] - truth["energy"]
    assert np.mean(np.load(events)["flags"] == 0) < 0.3 and good.mean() > 0.9
    assert (
        abs(np.median(error[good])) < 0.5 and np.mean((abs(error) > 4 * after["energy_sigma"])[good]) < 0.02
    )


def test_what_cannot_be_calibrated_is_refused(cli, sim, tmp_path):
    cli("apply", sim.path, sim.file(1), "-o", events := tmp_path / "events.parquet")
    lines, new = ("--lines", ",".join(LINES)), ("-o", tmp_path / "new.bank")
    assert "banks are kept" in cli("calibrate", sim.path, events, *lines, "-o", sim.path).err
    assert f"only from {sim.bank.id}" in cli("calibrate", STORED / "version1.bank", events, *lines, *new).err
    assert "no experiment states" in cli("calibrate", sim.path, events, *lines, *new, "--states", "CAL0").err
    assert not (tmp_path / "new.bank").exists()


def one_element(folder, name, gain):
    Simulation(1, 1500, noise_records=1, lines=(CATALOGUE[name],), continuum=0.01, seed=4).write(folder)
    return altered(folder / "pulses/sim_pulses_chan1.ljh", folder, samples=lambda s: 9000 + gain * (s - 9000))


def assert_right_everywhere(bank, sim, folder, gain):
    (folder / "later").mkdir()
    events = apply_bank(
        bank, altered(sim.file(1), folder / "later", samples=lambda s: 9000 + gain * (s - 9000))
    )
    truth, good = sim.simulation.truth(1)["energy"], events["flags"] == 0
    assert good.mean() > 0.8 and abs(np.median((events["energy"] - truth)[good & (truth < 6500)])) < 0.5
    assert abs(np.median((events["energy"] - truth)[good & (truth > 7900)])) < 2


def test_iron_55_renews_a_scale_and_keeps_its_shape_and_range(cli, sim, tmp_path):
    cli("apply", sim.path, one_element(tmp_path, "MnKAlpha", 1.001), "-o", events := tmp_path / "events.npy")
    result = cli(
        "calibrate", sim.path, events, "--lines=MnKa,MnKb", "--sound-only", "-j1", "-o", tmp_path / "new"
    )
    assert result.code == 0 and "doubts" not in result.err
    assert_right_everywhere(bank := load_bank(tmp_path / "new"), sim, tmp_path, 1.001)
    assert "CuKAlpha" in [line["name"] for line in bank.channels[1].summary["watched"]]


@pytest.mark.parametrize("narrow", [(), ("--range", "5800,6600")])
def test_an_iron_foil_is_not_taken_for_manganese(cli, sim, tmp_path, narrow):
    cli("apply", sim.path, one_element(tmp_path, "FeKAlpha", 1), "-o", events := tmp_path / "events.npy")
    result = cli("calibrate", sim.path, events, "--lines=MnKa,MnKb", *narrow, "-j1", "-o", tmp_path / "new")
    assert result.code == 1 and "the source seems to be another" in result.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MnKAlpha", "FeKAlpha"])
def test_learn_renews_a_scale_from_iron_55_and_not_from_iron(own, sim, tmp_path, name):
    source = local(free_port() + 2)
    own(Process("replay", one_element(tmp_path, name, 1.001), "--bind", source, "--rate", 400, "--loop"))
    options = [
        "--source",
        source,
        "--seconds",
        4,
        "--into",
        sim.path,
        "--lines=MnKa,MnKb",
        "-o",
        tmp_path / "out",
    ]
    learner = own(Learner(*options, *["--range", "5800,6600"] * (name == "FeKAlpha")))
    if name == "FeKAlpha":
        assert learner.popen.wait(120) == 1 and "the source seems to be another" in learner.log
    else:
        assert learner.popen.wait(120) == 0, learner.log
        assert_right_everywhere(load_bank(*(tmp_path / "out").glob("*.bank")), sim, tmp_path, 1.001)


def test_a_scale_that_was_one_element_out_is_not_borne_out(cli, sim, tmp_path):
    """It puts every listed line on a peak, but their shapes and K-beta lines belie it."""
    channel = sim.bank.channels[1]
    true, shifted = (
        [0, *(CATALOGUE[f"{name}KAlpha"].energy for name in names.split()), 20_000]
        for names in ("Fe Co Ni Cu", "Mn Fe Co Ni")
    )
    table = channel.by_size._replace(energy=np.interp(channel.by_size.energy, true, shifted).astype("f4"))
    wrong = Bank({1: dataclasses.replace(channel, by_size=table)})
    events = sim.events[sim.events["channel"] == 1].copy()
    events["energy"] = np.interp(events["energy"], true, shifted)
    settings = Settings(lines=tuple(CATALOGUE[f"{name}KAlpha"] for name in ("Mn", "Fe", "Co", "Ni")))
    mended = rescale_bank(wrong, events, settings).channels[1]
    trusted = (channel.by_size.energy > 5900) & (channel.by_size.energy < 7400)
    assert np.abs(mended.by_size.energy - channel.by_size.energy)[trusted].max() < 3
