"""Whole arrays, and refusals."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import harness
from altering import altered
from tangentd import Flag, build_bank, describe_bank, load_bank
from tangentd.building import inputs
from tangentd.simulation.runs import Simulation
from tangentd.workers import _unfit_workers

SIX = "CKAlpha,NKAlpha,OKAlpha,FeLAlpha,NiLAlpha,CuLAlpha"


def _replacing(old, new):
    return lambda head: head.replace(old, new)


REFUSALS = {
    "swapped": lambda r, d, t: {"--pulses": r.noise, "--noise": r.pulses},
    "full of pulses": lambda r, d, t: {"--noise": r.pulses},
    "no pulses": lambda r, d, t: {"--pulses": r.noise},
    "record length": lambda r, d, t: {"--noise": d / "aps/regress_noise_chan1.ljh"},
    "sample period": lambda r, d, t: {
        "--noise": altered(r.noise, t, _replacing(b"4.800000e-06", b"9.6e-06"))
    },
    "fit no set of peaks": lambda r, d, t: {"--lines": "MnKAlpha,FeKAlpha,CoKAlpha,NiKAlpha,CuKAlpha"},
    "no set of peaks": lambda r, d, t: {"--lines": "100,150,700,720,3000,9000"},
    "check the lines": lambda r, d, t: {"--lines": "MnKAlpha,MnKBeta"},
    "not monotonic": lambda r, d, t: {"--peak": "CKAlpha=3605", "--peak=CuLAlpha=1362": None},
    "no peak near": lambda r, d, t: {"--peak": "CKAlpha=500"},
    "did you mean CuLAlpha": lambda r, d, t: {"--lines": "CKAlpha,CuLAlfa"},
    "above 0": lambda r, d, t: {"--lines": "nan"},
    "not an LJH file": lambda r, d, t: {"--pulses": d / "holzer.json"},
    "misframed": lambda r, d, t: {"--pulses": d / "odd/misframed_chan1.ljh"},
    "too few pulses": lambda r, d, t: {"--pulses": altered(r.pulses, t, rows=lambda rows: rows[:12])},
    "no such file": lambda r, d, t: {"--pulses": t / "nowhere"},
    "cannot write": lambda r, d, t: {"-o": t / "nowhere/bank"},
    "is a folder": lambda r, d, t: {"-o": t},
    "input data": lambda r, d, t: {"-o": t / "out/run_chan1.ljh"},
    "experiment_state.txt": lambda r, d, t: {"--states": "CAL"},
}


def assert_refused(cli, run, data, tmp_path, cause):
    (tmp_path / "out").mkdir()
    lines = ",".join(run.lines)
    flags = {"--pulses": run.pulses, "--noise": run.noise, "--lines": lines, "-o": tmp_path / "out/bank"}
    flags |= REFUSALS[cause](run, data, tmp_path)
    result = cli("build", *(word for pair in flags.items() for word in pair if word))
    assert result.code == 1 and cause in result.err
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_the_cause_and_leave_nothing(cli, nsls2, data, tmp_path, cause):
    assert_refused(cli, nsls2, data, tmp_path, cause)


@pytest.mark.parametrize(
    "cause",
    [
        "swapped",
        "full of pulses",
        "no pulses",
        "did you mean CuLAlpha",
        "above 0",
        "too few pulses",
        "no such file",
        "cannot write",
        "is a folder",
        "input data",
        "experiment_state.txt",
    ],
)
def test_refusals_that_need_no_real_run(cli, sim, tmp_path, cause):
    run = SimpleNamespace(pulses=sim.file(1), noise=sim.noise / "sim_noise_chan1.ljh", lines=sim.lines)
    assert_refused(cli, run, None, tmp_path, cause)


@pytest.fixture(scope="module")
def array(bessy, tmp_path_factory):
    """Channels 1 to 5 are good, with gains that differ; each of the others has its own trouble."""
    folder, rng, energy = tmp_path_factory.mktemp("array"), np.random.default_rng(0), bessy.events["energy"]
    changes = {
        number: {"samples": lambda s, gain=0.7 + 0.1 * number: 6000 + gain * (s - 6000)}
        for number in range(1, 6)
    }
    changes |= {
        6: {"samples": lambda s: 0 * s + 6000},
        7: {"samples": lambda s: s + 20_000 + rng.normal(0, 3000, s.shape)},
        8: {"rows": lambda rows: rows[:0]},
        9: {},
        10: {},
        11: {"header": lambda head: b"nonsense"},
        12: {},
        13: {"samples": lambda s: s + rng.normal(0, 40, s.shape)},
    }
    for number, change in changes.items():
        for kind, path in (("pulses", bessy.pulses), ("noise", bessy.noise)):
            if (number, kind) not in ((9, "noise"), (10, "pulses")):
                altered(path, folder / kind, name=f"{kind}_chan{number}.ljh", **change)
    altered(
        bessy.pulses,
        folder / "pulses",
        name="pulses_chan12.ljh",
        rows=lambda rows: rows[np.abs(energy - 525) > 30],
    )
    result = harness.run(
        "build",
        "--pulses",
        folder / "pulses",
        "--noise",
        folder / "noise",
        "--lines",
        SIX,
        "-o",
        folder / "bank",
    )
    assert result.returncode == 0, result.stderr
    return folder, result.stdout


REASONS = {
    6: "dead",
    7: "noisy",
    8: "no records",
    9: "noise run has no file",
    10: "pulse run has no file",
    11: "not an LJH",
}


def test_good_channels_are_built_and_the_others_explained(cli, array, tmp_path):
    folder, summary = array
    bank = load_bank(folder / "bank")
    assert sorted(bank.channels) == [1, 2, 3, 4, 5, 12, 13] and sorted(bank.failed) == sorted(REASONS)
    assert cli("report", folder / "bank", "-o", tmp_path / "r.html", "--channels", "1").code == 0
    for number, reason in REASONS.items():
        assert (
            reason in bank.failed[number]
            and reason in summary
            and reason in (tmp_path / "r.html").read_text()
        )
    assert [c["channel"] for c in describe_bank(bank)["channels"] if c["warnings"]] == [12, 13]
    assert "channel 12: its pattern of lines disagrees" in summary and "channel 13: it is noisy" in summary


def test_apply_keeps_a_row_for_records_with_no_filter(cli, array, tmp_path):
    result = cli("apply", array[0] / "bank", array[0] / "pulses", "-o", tmp_path / "e.npy")
    events = np.load(tmp_path / "e.npy")
    unfiltered = events[events["flags"] == Flag.UNFILTERED.value]
    assert result.code == 0 and "channel 6 has no filter" in result.err and "not an LJH" in result.err
    assert (
        sorted(set(unfiltered["channel"])) == [6, 7, 9]
        and len(unfiltered) == 3 * 151
        and np.isnan(unfiltered["energy"]).all()
    )


def test_rebuilding_some_channels_keeps_the_rest(cli, array, tmp_path):
    folder, path = array[0], shutil.copy(array[0] / "bank", tmp_path / "bank")
    before = load_bank(path)
    result = cli(
        "build",
        "--pulses",
        folder / "pulses",
        "--lines",
        SIX,
        "--channels",
        "2,9",
        "--into",
        path,
        "-o",
        path,
        "-j",
        1,
    )
    after = load_bank(path)
    assert (
        result.code == 0
        and sorted(after.channels) == [1, 2, 3, 4, 5, 9, 12, 13]
        and sorted(after.failed) == [6, 7, 8, 10, 11]
    )
    assert after.provenance["previous"]["id"] == before.id != after.id
    assert [
        n
        for n, old in before.channels.items()
        if not all(map(np.array_equal, old.weights, after.channels[n].weights))
    ] == [2]


def test_neighbours_settle_a_channel_that_is_unsure_alone(nsls2, tmp_path):
    keep = np.abs(nsls2.events["energy"][:, None] - [277, 392, 930]).min(axis=1) < 30
    three = ["CKAlpha", "NKAlpha", "CuLAlpha"]
    for number in (1, 2, 3):
        altered(nsls2.pulses, tmp_path, name=f"run_chan{number}.ljh", rows=lambda rows: rows[keep])
    altered(
        nsls2.pulses,
        tmp_path,
        name="run_chan4.ljh",
        rows=lambda rows: rows[keep & (nsls2.events["energy"] > 330)],
    )
    alone = build_bank(tmp_path, None, three, channels=[1, 4])
    together = build_bank(tmp_path, None, three)
    assert "ambiguous" in alone.failed[4]
    assert [line["name"] for line in together.channels[4].summary["lines"]] == three[1:]
    assert together.channels[4].summary["lines"][-1]["pulse_rms"] == pytest.approx(3605, rel=0.01)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bank(sim, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    command = "build", "--pulses", sim.pulses, "--noise", sim.noise, "--lines", ",".join(sim.lines), "-o"
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, local_directory=tmp_path
    ) as cluster:
        assert (
            harness.run(*command, tmp_path / "dask", "--scheduler", cluster.scheduler_address).returncode == 0
        )
        assert sum(prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()) == 4
        with Client(cluster) as client:
            first, second = client.nthreads()
            client.run(lambda: setattr(__import__("tangentd"), "__version__", "0.0.1"), workers=[first])
            command = *command, tmp_path / "one", "--scheduler", cluster.scheduler_address, "--channels", 1
            result = harness.run(*command)
            assert result.returncode == 0 and "not used: it has tangentd 0.0.1" in result.stderr
            monkeypatch.chdir(tmp_path)  # so that only this process can read the file by this name
            assert "cannot read dask" in _unfit_workers(client, [Path("dask")])[second]
    assert (tmp_path / "dask").read_bytes() == sim.path.read_bytes()


def test_a_long_run_is_modelled_from_a_sample_and_calibrated_on_all(tmp_path, monkeypatch, sim):
    monkeypatch.setattr(inputs, "MODEL_SAMPLES", 0)
    Simulation(1, 5000).write(tmp_path)
    summary = build_bank(tmp_path / "pulses", tmp_path / "noise", sim.lines).channels[1].summary
    assert 1900 < summary["modelled_pulses"] <= 2000 and summary["good_records"] > 4900
