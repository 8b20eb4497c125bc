"""What users have stored must open, and mean the same, in every release.

The files in tests/stored are simulated, and were written by the first release of each format version.
Add files for a new version; never regenerate these.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from accuracy import LINES
from altering import assert_same_energies
from interface import STORED
from tangentd import apply_bank, describe_bank, load_bank, save_bank
from tangentd.formats.event_reading import EventSource
from tangentd.formats.journal import read_entries
from tangentd.records import Geometry
from tangentd.serving.config import make_config
from tangentd.simulation.runs import Simulation

FIRST = STORED / "version1"


def test_a_version_1_bank_gives_the_events_in_a_version_1_journal():
    bank = load_bank(STORED / "version1.bank")
    with (STORED / "version1.journal").open("rb") as file:
        (batch,) = read_entries(file)
    events = apply_bank(bank, STORED / "sim_chan1.ljh")
    assert batch.bank == bank.id and len(describe_bank(bank)["channels"][0]["lines"]) == 5
    assert_same_energies(events, batch.events)
    good = events["flags"] == 0
    for name in ("energy_optimal", "energy_sigma", "arrival", "baseline", "residual_rms"):
        np.testing.assert_allclose(events[name][good], batch.events[name][good], atol=0.02)


def assert_as_recorded(events):
    """The first release served these records, damaged in every way that it could name, and recorded them."""
    recorded = pd.read_parquet(FIRST / "recorded.parquet").sort_values(["channel", "frame"])
    recorded = recorded[recorded["channel"].isin(events["channel"])]
    assert events["flags"].tolist() == recorded["flags"].tolist()
    # One record is a sample early. It passed as good, 47 eV low, and is now moved back until it fits.
    early = ((recorded["flags"] == 0) & (recorded["arrival"] < -1)).to_numpy()
    assert early.sum() == 1 and events["residual_rms"][early] < recorded["residual_rms"][early].item() / 3
    events, recorded = events[~early], recorded[~early]
    good = events["flags"] == 0
    for name in ("energy", "energy_optimal", "energy_sigma", "arrival", "baseline", "residual_rms"):
        np.testing.assert_allclose(events[name][good], recorded[name][good], atol=0.02)
        np.testing.assert_allclose(events[name], recorded[name], rtol=1e-3, atol=0.02)


def test_a_version_1_bank_keeps_its_energies_and_flags_when_saved_again(tmp_path):
    bank = load_bank(FIRST / "array.bank")
    assert_as_recorded(apply_bank(bank, FIRST))
    save_bank(bank, tmp_path / "again")
    assert_as_recorded(apply_bank(load_bank(tmp_path / "again"), FIRST))
    assert load_bank(tmp_path / "again").failed == {3: "the pulse run has no file for this channel"}


@pytest.mark.usefixtures("blank_plots")
def test_a_version_1_bank_works_in_into_and_in_a_report(cli, tmp_path):
    Simulation(1, 600, geometry=Geometry(320, 80, 6.4e-6)).write(tmp_path)
    bank = shutil.copy(FIRST / "array.bank", tmp_path)
    runs = "--pulses", tmp_path / "pulses", "--noise", tmp_path / "noise", "--lines", ",".join(LINES)
    built = cli("build", *runs, "--into", bank, "-o", bank, "--json").json()
    assert [channel["records"] for channel in built["channels"]] == [600, 2500]
    assert_as_recorded(apply_bank(load_bank(bank), FIRST / "damaged_chan2.ljh"))
    assert cli("inspect", bank).code == 0
    assert cli("report", bank, FIRST / "recorded.parquet", "-o", tmp_path / "r.html").code == 0


def test_recorded_parquet_opens_whole():
    names = ["channel", "channel_index", "frame", "time_ns", "energy", "energy_optimal", "flags", "sequence"]
    columns, table = EventSource(FIRST).read(names), pd.read_parquet(FIRST / "recorded.parquet")
    assert len(table) == 96 and set(table["bank"]) == {load_bank(FIRST / "array.bank").id}
    assert all((columns[name] == table[name]).all() for name in names)


@pytest.mark.parametrize(
    ("key", "value"),
    {
        "dastard": ("127.0.0.1", 5500),
        "source": "tcp://127.0.0.1:5502",
        "summaries": "tcp://127.0.0.1:5504",
        "publish": "tcp://127.0.0.1:5600",
        "control": "tcp://127.0.0.1:5601",
        "metrics": ("127.0.0.1", 5603),
        "control_open": False,
        "shard": (0, 2),
        "sockets": 64,
        "queue_mb": 128,
        "disabled_channels": (17, 40, 41, 42),
        "crosstalk_window": 300,
        "crosstalk_groups": (tuple(range(1, 31)), tuple(range(31, 61))),
        "crosstalk_hold_s": 0.25,
        "log_level": "INFO",
        "bank": Path("/var/lib/tangentd/banks/current.bank"),
        "control_keys": Path("/etc/tangentd/keys"),
        "reload_folders": (Path("/data/banks"),),
    }.items(),
)
def test_every_key_of_the_first_configuration_keeps_its_meaning(key, value):
    assert getattr(make_config(FIRST / "tangentd.toml", {}), key) == value
