"""`apply`, from files to files."""

import csv
import shutil

import numpy as np
import pandas as pd
import pytest

from interface import STORED
from tangentd import EVENT_DTYPE
from tangentd.formats.event_reading import EventSource


def test_apply_writes_the_same_rows_in_every_format(cli, sim, tmp_path):
    for suffix in (".npy", ".csv", ".parquet"):
        assert (
            cli("apply", sim.path, sim.pulses, "-o", tmp_path / f"e{suffix}", "--json").json()["events"]
            == 6000
        )
    events, truth = np.load(tmp_path / "e.npy"), np.load(sim.pulses.parent / "truth.npy")
    assert events.dtype == EVENT_DTYPE and (events == sim.events).all()
    assert (events["channel"] == truth["channel"]).all() and (events["frame"] == truth["frame"]).all()
    assert (
        pd.read_parquet(tmp_path / "e.parquet", columns=list(events.dtype.names)).to_records(index=False)
        == events
    ).all()
    with (tmp_path / "e.csv").open() as file:
        names, *rows = csv.reader(file)
    assert (
        names == [*EVENT_DTYPE.names, "bank", "state"]
        and (np.array([tuple(row[:-2]) for row in rows], EVENT_DTYPE) == events).all()
    )


def test_apply_refuses_what_it_cannot_do(cli, sim, tmp_path):
    assert "geometry" in cli("apply", sim.path, STORED / "sim_chan1.ljh", "-o", tmp_path / "e.npy").err
    assert ".npy, .csv, .parquet" in cli("apply", sim.path, sim.pulses, "-o", tmp_path / "e.txt").err
    assert not list(tmp_path.iterdir())


def test_only_the_chosen_states_are_written(cli, sim, tmp_path):
    run, times = tmp_path / "run_chan1.ljh", sim.events["time_ns"]
    run.write_bytes(sim.file(1).read_bytes())
    (tmp_path / "run_experiment_state.txt").write_text(
        f"{times[100]},A,,\n{times[300]},B,,\n{2 * 10**18},LATE\n"
    )
    assert cli("apply", sim.path, run, "--states", "A", "-o", tmp_path / "e.npy").code == 0
    np.testing.assert_array_equal(np.load(tmp_path / "e.npy")["frame"], sim.events["frame"][100:300])
    assert (
        "state file's times" in cli("apply", sim.path, run, "--states", "LATE", "-o", tmp_path / "e.npy").err
    )


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.usefixtures("blank_plots")
def test_each_event_has_its_state_and_bank_and_absences_are_named(cli, sim, tmp_path, suffix):
    shutil.copy(sim.file(1), tmp_path)
    times, states, out = (
        sim.events["time_ns"][[100, 700]],
        tmp_path / "sim_pulses_experiment_state.txt",
        tmp_path / f"e{suffix}",
    )
    states.write_text(f"{times[0]}, =CAL\n{times[1]}, SCAN, 1\n")
    assert cli("apply", sim.path, tmp_path, "-o", out).code == 0
    read = EventSource(out).read(["time_ns"], ["state", "bank"])
    assert read["state"].tolist() == [""] * 100 + ["=CAL"] * 600 + ["SCAN, 1"] * 800
    assert set(read["bank"]) == {sim.bank.id} and (read["time_ns"] == sim.events["time_ns"][:1500]).all()
    assert suffix != ".csv" or ",=CAL" not in out.read_text()
    assert cli("fit", out, "--line", "MnKAlpha", "--states", "=CAL").code == 0
    assert (
        "no events from channel 9, only from 1" in cli("fit", out, "--line", "MnKAlpha", "--channels", 9).err
    )
    assert "another bank made" in cli("report", STORED / "version1.bank", out, "-o", tmp_path / "r.html").err
    assert "another bank made" in (tmp_path / "r.html").read_text()
    states.write_text(f"{times[0] // 1000}, CAL\n{times[1] // 1000}, SCAN\n")
    assert "times miss the run" in cli("apply", sim.path, tmp_path, "-o", out).err


def test_energy_is_the_scale_at_the_pulse_size(sim):
    for number, channel in sim.bank.channels.items():
        events = sim.events[(sim.events["channel"] == number) & (sim.events["flags"] == 0)]
        events = events[events["pulse_size"] < 1]
        scale = channel.by_size.energy
        on_scale = np.interp(events["pulse_size"], np.linspace(0, 1, len(scale)), scale)
        assert len(events) > 1000 and np.abs(on_scale - events["energy"]).max() < 0.01
