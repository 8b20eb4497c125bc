"""The files of release 0.2: a bank that recovers pulses, and the folder of a recorder that was killed."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd

from harness import Process, free_port, local
from interface import STORED
from tangentd import EVENT_DTYPE, Flag, apply_bank, load_bank, save_bank
from tangentd.consumers.viewer.stored_regions import StoredRegions
from tangentd.formats.event_reading import EventSource
from tangentd.serving.config import make_config

SECOND = STORED / "version2"
MISSED = np.arange(50, 55)  # the records that came between two recorders


def test_a_version_2_bank_gives_the_recorded_events_of_every_grade(tmp_path):
    save_bank(bank := load_bank(SECOND / "array.bank"), tmp_path / "again")
    recorded = EventSource(SECOND / "recorded").read(EVENT_DTYPE.names, bank_id=bank.id)
    valid = np.isin(recorded["flags"], [0, Flag.DEGRADED])
    assert set(recorded["grade"][valid]) == {0, 1, 2, 3}
    for own in (bank, load_bank(tmp_path / "again")):
        events = np.delete(apply_bank(own, SECOND / "crowded_chan1.ljh3"), MISSED)
        for name in ("frame", "flags", "grade"):
            assert events[name].tolist() == recorded[name].tolist()
        for name in ("energy", "energy_optimal", "energy_sigma", "arrival", "baseline", "gain"):
            np.testing.assert_allclose(events[name][valid], recorded[name][valid], atol=0.05)


def test_a_recorder_finishes_the_folder_and_keeps_its_gap(own, tmp_path):
    folder = shutil.copytree(SECOND / "recorded", tmp_path / "recorded")
    assert len(pd.read_parquet(folder)) == 50
    recorder = own(Process("record", "--events", local(free_port()), "-o", folder))
    recorder.wait_for_log("recording to")
    recorder.end(signal.SIGTERM)
    source = EventSource(folder)
    assert len(set(source.read(["frame"])["frame"])) == len(pd.read_parquet(folder)) == 85
    assert [gap.events for gap in source.gaps] == [len(MISSED)]


def test_the_viewer_keeps_its_regions():
    (region,) = StoredRegions(SECOND / "regions.json").regions.values()
    assert (region.name, region.low, region.high) == ("Mn Kα", 5870, 5910)


def test_the_keys_that_the_configuration_gained_keep_their_meaning():
    config = make_config(SECOND / "tangentd.toml", {})
    assert (config.resume, config.kernel, config.reserve_mb) == (True, "numpy", 64)
    assert config.track == ("MnKAlpha", "CuKAlpha")
    assert config.line_files == (Path("/etc/tangentd/lines.json"),)
