"""The files of release 0.3: a bank with slow tails, conditions, drops, and what programs remember."""

import shutil

import numpy as np
import pytest

from beamline import Client, Ioc
from harness import Service, free_port, local
from interface import STORED
from tangentd import Flag, TangentdWarning, apply_bank, load_bank, read_events, save_bank
from tangentd.formats import bank_v3
from tangentd.formats.event_reading import EventSource
from tangentd.summary import Concern, warnings_of

THIRD = STORED / "version3"


def test_a_version_3_bank_gives_the_recorded_events_and_the_folder_keeps_its_conditions(tmp_path):
    save_bank(bank := load_bank(THIRD / "array.bank"), tmp_path / "again")
    with pytest.warns(TangentdWarning, match="records are being rejected"):
        recorded = read_events(THIRD / "recorded")
    valid = np.isin(recorded["flags"], [0, Flag.DEGRADED])
    for own in (bank, load_bank(tmp_path / "again")):
        events = apply_bank(own, THIRD / "crowded_chan1.ljh3")
        for name in ("frame", "flags", "grade"):
            assert events[name].tolist() == recorded[name].tolist()
        for name in ("energy", "energy_optimal", "energy_sigma", "arrival", "baseline"):
            np.testing.assert_allclose(events[name][valid], recorded[name][valid], atol=0.05)


def test_a_list_of_drops_is_read_with_its_events():
    with pytest.warns(TangentdWarning, match="the readout dropped data"):
        assert len(read_events(THIRD / "events.npy")) == 40


def test_the_service_resumes_its_switches(own, tmp_path):
    bank = shutil.copytree(THIRD, tmp_path / "copy") / "array.bank"
    service = own(Service(bank, "--source", local(free_port()), "--resume"))
    assert [channel["enabled"] for channel in service.status()["channels"]] == [False]


@pytest.mark.slow
def test_the_ioc_keeps_its_settings(own, tmp_path):
    ioc = own(Ioc(local(free_port()), flags=("--settings", shutil.copy(THIRD / "ioc.json", tmp_path))))
    client = own(Client(ioc))
    assert [client.get(name) for name in ("LLIM", "ULIM", "NBINS", "mca1.PRTM")] == [450.5, 550.5, 50, 30]


def test_events_from_before_pulse_size_have_none():
    for path in (THIRD / "events.npy", THIRD / "recorded"):
        assert np.isnan(EventSource(path).read(["pulse_size"])["pulse_size"]).all()


def test_a_released_warning_about_the_pulse_model_is_known_as_one():
    texts = ["MnKAlpha still moves within the run", "clean pulses miss the model by 2.0 times the noise"]
    meta, _ = bank_v3.upgrade({"summary": {"doubts": texts}}, {})
    assert warnings_of(meta["summary"]) == [(Concern.LINES, texts[0]), (Concern.PULSE_MODEL, texts[1])]
