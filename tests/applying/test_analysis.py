"""Python does what the commands do, and the commands draw pictures."""

import numpy as np
import pytest
from matplotlib.image import imread

import tangentd as td


def test_records_of_any_kind_of_run(data):
    for run, channel in (("nsls2/20240405_run0001", None), ("ssrl", 7)):
        records = td.read_records(data / run, channel)
        assert (np.diff(records["frame"]) > 0).all() and records["samples"].std() > 10
    assert 0 < len(td.read_records(data / "ssrl", 7, states="CAL0")) < len(records)
    with pytest.raises(td.TangentdError, match="choose a channel"):
        td.read_records(data / "ssrl")


@pytest.mark.parametrize("kind", ["npy", "csv", "parquet"])
def test_events_and_spectra_are_the_commands(cli, sim, tmp_path, kind):
    cli("apply", sim.path, sim.pulses, "-o", path := tmp_path / f"events.{kind}")
    events = td.read_events(path, channels=[2])
    np.testing.assert_allclose(events["energy"], sim.events["energy"][sim.events["channel"] == 2], atol=0.01)
    spectrum = td.make_spectrum(path, 5800, 6000, 50)
    good = sim.events["energy"][sim.events["flags"] == 0]
    assert spectrum.counts.sum() == np.count_nonzero((good >= 5800) & (good < 6000))
    assert 0.6 < spectrum.live_s / spectrum.real_s < 1
    assert td.make_spectrum(sim.events, 5800, 6000, 50).live_s == pytest.approx(spectrum.live_s, rel=0.01)


def test_a_wrong_argument_gets_our_own_error(sim):
    for call in (
        lambda: td.apply_bank(str(sim.path), sim.pulses),
        lambda: td.apply_bank(sim.bank),
        lambda: td.fit_line(sim.events, "MnKAlpha"),
        lambda: td.load_bank(None),
        lambda: td.build_bank(sim.pulses, sim.noise, sim.lines, chanels=[1]),
        lambda: td.model_pulse(sim.bank, "1", 6000),
        lambda: td.make_spectrum(sim.events, 6000, 5000),
        lambda: td.read_events(3),
    ):
        with pytest.raises(td.TangentdError):
            call()


def test_the_commands_draw(cli, sim, tmp_path):
    np.save(events := tmp_path / "events.npy", sim.events)
    drawn = cli(
        "pulses", sim.path, sim.pulses, "--flags", "pileup", "-o", tmp_path / "0.png", "--json"
    ).json()
    assert drawn["records"] and all(each["flags"] & td.Flag.PILEUP for each in drawn["records"])
    cli("fit", events, "--line", "MnKAlpha", "--plot", tmp_path / "1.png")
    cli("spectrum", events, "--low", 5000, "--high", 9000, "-o", tmp_path / "2.png")
    assert all(imread(tmp_path / f"{n}.png").std() > 0.02 for n in range(3))
