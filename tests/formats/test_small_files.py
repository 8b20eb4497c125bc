"""The small files beside a run, as people and programs really leave them."""

import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

from tangentd import FormatError
from tangentd.consumers.recording.losses import ServiceLosses
from tangentd.formats.external_triggers import read_triggers
from tangentd.formats.linefile import read_catalogue
from tangentd.formats.ljh import open_ljh
from tangentd.formats.notices import Health
from tangentd.formats.runs import states_beside


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("# time, label\n1, START\n2, Fe, oxidised\n", ("START", "Fe, oxidised")),
        ("# time, label, note\n1, START\n2, CAL0, beam is weak\n", ("START", "CAL0")),
        ('1,START,a\n2,"Fe, oxidised",b\n', ("START", "Fe, oxidised")),
    ],
)
def test_a_label_keeps_its_commas_but_not_another_column(tmp_path, text, labels):
    (tmp_path / "run_experiment_state.txt").write_text(text)
    assert states_beside(tmp_path / "run_chan1.ljh").labels == labels


def test_a_state_with_a_comma_can_be_chosen_and_files_have_the_measurements_time(cli, sim, tmp_path):
    path, times = shutil.copy(sim.file(1), tmp_path), sim.events["time_ns"]
    (tmp_path / "sim_pulses_experiment_state.txt").write_text(
        f"1, A\n{times[500]}, Fe, oxidised\n{times[900]}, B\n"
    )
    for flags, count in ((["--states", "Fe, oxidised"], 400), (["--states", "A,B"], 1100), ([], 1500)):
        assert (
            cli("apply", sim.path, path, "-o", tmp_path / "e.csv", "--json", *flags).json()["events"] == count
        )
    spectrum = "spectrum", tmp_path / "e.csv", "--low=0", "--high=9999", "-o"
    for name in ("s.h5", "s.mca"):
        assert cli(*spectrum, tmp_path / name, "--states", "Fe, oxidised").code == 0
    assert h5py.File(tmp_path / "s.h5")["entry/start_time"][()].startswith(b"2025-06-15")
    assert f"#E {times[500] // 10**9}\n" in (tmp_path / "s.mca").read_text()
    cli(*spectrum, tmp_path / "s.csv", "--time=-10,20", "--by-time=10")
    assert pd.read_csv(tmp_path / "s.csv")["time_s"].unique().tolist() == [-10, 0, 10]


def test_triggers_that_are_zero_or_out_of_order_are_counted(tmp_path):
    (tmp_path / "t.bin").write_bytes(b"# (nrow= 1)\n" + np.array([5, 0, 9, 7, 0, 12]).tobytes())
    found = read_triggers(tmp_path / "t.bin")
    assert (found.counts.tolist(), found.zeros, found.disordered) == ([5, 7, 9, 12], 2, 1)


def test_a_misspelt_key_of_a_line_is_refused(tmp_path):
    (path := tmp_path / "l.json").write_text(
        json.dumps({"lines": {"X": {"peak_eV": 900, "comment": "mine"}}})
    )
    assert read_catalogue([path]).parse("X").energy == 900
    path.write_text(json.dumps({"lines": {"X": {"peak_eV": 900, "gaussian_sigma": 2}}}))
    with pytest.raises(FormatError, match="gaussian_sigma_eV"):
        read_catalogue([path])


def test_a_stretch_of_lost_records_is_one_gap():
    losses = ServiceLosses()
    healths = (
        Health("s", 0, "b", "", [], [], False, *[[]] * 7, lost_records=n) for n in (5, 5, 8, 20, 20, 20)
    )
    (gap,) = [
        gap for second, health in enumerate(healths) for gap in losses.hear("a", health, second * 10**9)
    ]
    assert (gap.events, gap.after_ns, gap.before_ns) == (15, 10**9, 3 * 10**9) and not losses.unfinished()


def test_shorter_records_are_not_called_pile_up(attach, sim):
    feed, service, _ = attach(sim.path)
    headers, samples = open_ljh(sim.file(1)).read(0, 300)
    headers["samples"], headers["presamples"] = 512, 128
    feed.send(
        [(header.tobytes(), row[128:640].tobytes()) for header, row in zip(headers, samples, strict=True)]
    )
    kinds = {condition["kind"] for condition in service.settled(300)["conditions"]}
    assert "records_too_short" in kinds and not kinds & {"pile_up", "bank_stale"}
