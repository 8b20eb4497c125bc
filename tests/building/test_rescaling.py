"""`calibrate`."""

import dataclasses

import numpy as np
import pytest
from numpy.lib.recfunctions import drop_fields

from accuracy import LINES, SOFT_LINES
from altering import altered
from harness import Learner, Process, free_port, local
from interface import STORED
from tangentd import Bank, BuildError, apply_bank, build_bank, load_bank, save_bank
from tangentd.building.rescaling import rescale_bank
from tangentd.building.scaling import scaled_by
from tangentd.building.settings import Settings
from tangentd.pulse_model.assembly import GRID
from tangentd.simulation.runs import Simulation
from tangentd.spectra.catalogue import BUILT_IN
from tangentd.spectra.lines import LINES as CATALOGUE
from tangentd.summary import BankWarning, Concern, warnings_of, with_warnings


def test_channels_that_are_not_chosen_keep_their_scales_in_silence(cli, sim, tmp_path):
    events, new = tmp_path / "events.npy", tmp_path / "new.bank"
    np.save(events, apply_bank(sim.bank, sim.file(1)))
    result = cli("calibrate", sim.path, events, "--lines", ",".join(LINES), "--channels", 1, "-o", new)
    bank = load_bank(new)
    assert not result.err and bank.provenance["rebuilt"] == [1] and not bank.provenance["not_rebuilt"]
    np.testing.assert_array_equal(bank.channels[2].by_size.energy, sim.bank.channels[2].by_size.energy)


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


def first_channel(sim):
    return sim.bank.channels[1], sim.events[sim.events["channel"] == 1].copy()


def again(channel, events, lines=LINES, **options):
    return rescale_bank(Bank({1: channel}), events, Settings(BUILT_IN.parse_list(lines), **options))


def test_a_calm_run_leaves_the_drift_correction_and_its_range(sim):
    channel, events = first_channel(sim)
    calm = events[abs(events["baseline"] - np.median(events["baseline"])) < events["baseline"].std() / 3]
    bank = again(channel, calm)
    new = bank.channels[1]
    assert (
        channel.summary["drift_corrected"] and (new.corrections.tangent == channel.corrections.tangent).all()
    )
    for name in ("baseline", "drift_low", "drift_high"):
        assert getattr(new.limits, name) == getattr(channel.limits, name)
    good = events["flags"] == 0
    sizes = apply_bank(bank, sim.file(1))["pulse_size"]
    np.testing.assert_allclose(sizes[good], events["pulse_size"][good], atol=1e-5)


def test_warnings_about_the_kept_model_survive_and_those_about_the_old_scale_do_not(cli, sim, tmp_path):
    channel, events = first_channel(sim)
    kept = BankWarning(Concern.PULSE_MODEL, "its pulses are odd")
    summary = with_warnings(channel.summary, [BankWarning(Concern.LINES, "its lines were odd"), kept])
    save_bank(Bank({1: dataclasses.replace(channel, summary=summary)}), bank := tmp_path / "old")
    np.save(path := tmp_path / "events.npy", events)
    command = "calibrate", bank, path, "--lines", ",".join(LINES), "-j1", "-o", tmp_path / "new"
    refused = cli(*command, "--strict")
    assert refused.code == 1 and kept.text in refused.err
    assert cli(*command, "--sound-only").code == 0
    assert warnings_of(load_bank(tmp_path / "new").channels[1].summary) == [kept]


def test_events_with_no_pulse_size_give_the_same_scale_and_the_move_is_told(cli, sim, tmp_path):
    channel, events = first_channel(sim)
    events["energy"] *= 1.001
    np.save(path := tmp_path / "events.npy", drop_fields(events, "pulse_size"))
    done = cli("calibrate", sim.path, path, "--lines", ",".join(LINES), "-j1", "-o", tmp_path / "new")
    new = load_bank(tmp_path / "new")
    move = new.provenance["moved"]["1"]
    assert move["by"] == pytest.approx(-0.001 * move["at"], abs=2) and f"by {move['by']:+.1f} eV" in done.out
    events["pulse_size"] = np.interp(events["energy"], channel.by_size.energy, GRID, right=2)
    np.testing.assert_allclose(
        again(channel, events).channels[1].by_size.energy, new.channels[1].by_size.energy, atol=0.05
    )


@pytest.mark.parametrize("lines", ["MnKa 8200", "8200"])
def test_a_peak_that_would_have_to_move_alone_is_not_the_listed_line(sim, lines):
    channel, events = first_channel(sim)
    weak_manganese = (abs(events["energy"] - 5895) < 40) & (np.arange(len(events)) % 3 == 0)
    events = events[weak_manganese | (abs(events["energy"] - 8040) < 60)]
    with pytest.raises(BuildError, match="the source seems to be another"):
        again(channel, events, lines)


@pytest.mark.slow
def test_real_cobalt_is_not_taken_for_an_elastic_line(data):
    bank = build_bank(data / "ssrl", None, SOFT_LINES, states="CAL0", channels=[1])
    events = apply_bank(bank, data / "ssrl/20200219_chan1.off", states=["SCAN1", "SCAN2", "SCAN3"])
    with pytest.raises(BuildError, match=r"800 eV lies at 77\d"):
        again(bank.channels[1], events, "OKAlpha 800")


def test_a_line_off_the_smooth_scale_is_named_and_widens_the_uncertainty(sim):
    channel, events = first_channel(sim)
    energy = events["energy"] + 5 * np.exp(-0.5 * ((events["energy"] - 6930) / 100) ** 2)
    events["pulse_size"] = np.interp(energy, channel.by_size.energy, GRID, right=2)
    new = again(channel, events).channels[1]
    assert "CoKAlpha lies +" in " ".join(new.summary["doubts"])
    assert np.interp(6800, new.by_size.energy, new.diagnostics.scale_error) > 2


def test_a_range_that_was_given_is_kept(sim):
    channel, events = first_channel(sim)
    bank = again(channel, events, energy_range=(5800.0, 8100.0))
    limits = rescale_bank(bank, events, Settings(BUILT_IN.parse_list(LINES))).channels[1].limits
    assert (limits.energy_low, limits.energy_high) == (5800, 8100)


def test_a_smooth_factor_moves_both_energies_the_range_and_the_lines(sim):
    channel, before = first_channel(sim)
    factor = 1.001 + 0.001 * GRID
    new = scaled_by(channel, factor)
    after = apply_bank(Bank({1: new}), sim.file(1))
    good = before["flags"] == 0
    assert (after["flags"] == before["flags"]).all()
    for name in ("energy", "energy_optimal"):
        wanted = before[name] * np.interp(before[name], channel.by_size.energy, factor)
        np.testing.assert_allclose(after[name][good], wanted[good], atol=0.05)
    for key in ("lines", "watched"):
        line, old = new.summary[key][0], channel.summary[key][0]
        shift = line["energy"] * (np.interp(line["energy"], channel.by_size.energy, factor) - 1)
        assert line["residual"] - old["residual"] == pytest.approx(shift)
    assert new.diagnostics.spectrum.sum() == channel.diagnostics.spectrum.sum()
