"""A bank is right, or it says that it is not."""

import numpy as np
import pytest

import hard_builds
from accuracy import LINES, unseen
from altering import altered
from harness import messages
from tangentd import BuildError, Flag, apply_bank, build_bank, load_bank, save_bank
from tangentd.simulation.runs import K_ALPHA, Simulation
from tangentd.spectra.catalogue import BUILT_IN

# Each of the other conditions is akin to one of these, or has a quick test of its own.
QUICK = {
    "",
    "high rate",
    "flux slips",
    "gain step",
    "rail",
    "level trigger",
    "lines by energy",
    "no noise run",
}


@pytest.mark.parametrize(
    ("seed", "condition"),
    [
        pytest.param(seed, condition, marks=() if condition in QUICK else pytest.mark.slow)
        for seed, condition in enumerate(["", *hard_builds.CONDITIONS], 9000)
    ],
)
def test_an_imperfect_run_gives_a_right_bank(seed, condition):
    verdict = hard_builds.judge(seed, (condition,) if condition else (), most_pulses=2000)
    assert verdict.word == "right" and (condition or not verdict.doubts), verdict


@pytest.mark.parametrize("seed", [9107, 9108, 9109, 9117, 9118, 9119])
@pytest.mark.slow
def test_two_faults_at_once_are_never_silent(seed):
    verdict = hard_builds.judge(seed, most_pulses=2000)
    assert len(verdict.conditions) == 2 and verdict.word != "WRONG", verdict


def written(folder, lines=LINES, **changes):
    simulation = Simulation(1, **{"pulses": 2000} | changes, lines=BUILT_IN.parse_list(lines))
    simulation.write(folder)
    return folder / "pulses/sim_pulses_chan1.ljh", folder / "noise"


def errors(bank, **changes):
    truth, events = unseen(bank, Simulation(1, 500, **{"continuum": 0, "seed": 9} | changes))
    return events["energy"] - truth["energy"], events["flags"]


def scaled(gain):
    return lambda samples: 9000 + (samples - 9000) * gain(np.linspace(0, 1, len(samples)))[:, None]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return written(tmp_path_factory.mktemp("run"))


def test_a_sound_run_has_no_doubts_and_its_widths_are_measured(cli, sim):
    for channel in cli("inspect", sim.path, "--json").json()["channels"]:
        pulls = [
            (line["fwhm_observed"] - line["fwhm_tangent"]) / line["fwhm_observed_error"]
            for line in channel["lines"]
        ]
        assert channel["doubts"] == [] and np.abs(pulls).max() < 4
    assert "scale's uncertainty" in (shown := cli("inspect", sim.path).out) and "Observed" in shown


SPOILERS = {
    "wide where": scaled(lambda t: 1 + 1e-3 * np.random.default_rng(0).standard_normal(len(t))),
    "have the line's shape": scaled(lambda t: 1 + 2.5e-3 * (np.random.default_rng(0).random(len(t)) < 0.2)),
    "missing from the end": scaled(lambda t: 1 + 0.045 * (t > 0.93)),
    "too few steady pulses": scaled(lambda t: 1 + 0.005 * (t > 0.97)),
    "miss the model": lambda samples: (
        samples + 40 * np.sin(2.5 * np.arange(1024) + np.arange(len(samples))[:, None])
    ),
}


@pytest.mark.parametrize("doubt", SPOILERS)
def test_each_check_can_fail(run, tmp_path, doubt):
    bank = build_bank(altered(run[0], tmp_path, samples=SPOILERS[doubt]), run[1], LINES)
    assert any(doubt in text and ": " in text for text in bank.channels[1].summary["doubts"])


@pytest.mark.usefixtures("blank_plots")
def test_doubts_are_shown_everywhere_and_strict_refuses(cli, attach, run, tmp_path):
    command = (
        "build",
        "--pulses",
        run[0],
        "--noise",
        run[1],
        "--lines",
        "MnKa CoKa CuKa",
        "-o",
        tmp_path / "b",
    )
    refused, said = cli(*command, "--strict"), "match no listed line"
    assert refused.code == 1 and said in refused.err and not list(tmp_path.iterdir())
    built = cli(*command, "--json")
    assert said in built.err and said in built.json()["channels"][0]["doubts"][0]
    assert "Warning, channel 1: strong peaks near 64" in cli("inspect", tmp_path / "b").out
    assert (
        cli("report", tmp_path / "b", "-o", tmp_path / "r.html").code == 0
        and said in (tmp_path / "r.html").read_text()
    )
    status = attach(tmp_path / "b", indices=[0])[1].status()
    assert said in status["warnings"][0] and said in status["channels"][0]["doubts"][0]
    assert cli(*command, "--strict", "--lines", "FeKa NiKa").code == 0


def test_between_distant_lines_events_are_out_of_range_and_not_pileup(tmp_path):
    bank = build_bank(*written(tmp_path, "AlKa CuKa", continuum=0), "AlKa CuKa")
    _, flags = errors(bank, continuum=1, continuum_range=(3000, 6000))
    assert (flags == Flag.OUT_OF_RANGE).mean() > 0.95
    summary = bank.channels[1].summary
    assert "so events there are flagged" in " ".join(summary["notes"]) and not summary["doubts"]


def test_iron_55_is_trusted_only_where_its_scale_is_known_and_has_no_warning(tmp_path):
    run = written(tmp_path, "MnKa", continuum=0)
    channel = (bank := build_bank(*run, "MnKa MnKb")).channels[1]
    fwhm = channel.summary["lines"][-1]["fwhm_tangent"]
    assert not channel.summary["doubts"] and channel.summary["scale_error"] < 1.1 * fwhm
    assert np.mean(errors(bank, lines=K_ALPHA[:1])[1] == 0) > 0.95
    assert (errors(bank, continuum=1, continuum_range=(5200, 5600))[1] != 0).all()
    given = build_bank(*run, "MnKa MnKb", energy_range=(5200, 6600)).channels[1]
    assert "the energy scale is uncertain" in given.summary["doubts"][0] and not given.by_size.unknown.any()


@pytest.mark.parametrize("seed", range(4))
def test_a_short_iron_55_run_is_never_taken_for_its_k_beta(tmp_path, seed):
    bank = build_bank(*written(tmp_path, "MnKa", pulses=150 + 90 * seed, continuum=0, seed=seed), "MnKa")
    assert abs(np.median(errors(bank, lines=K_ALPHA[:1])[0])) < 1.5
    assert bank.channels[1].summary["lines"][0]["counts"] <= 150 + 90 * seed


def test_a_list_shifted_by_one_element_is_put_right(tmp_path):
    bank = build_bank(*written(tmp_path, "CrKa MnKa FeKa CoKa", pulses=400), "MnKa FeKa CoKa NiKa")
    assert [line["name"] for line in bank.channels[1].summary["lines"]] == LINES[:3]
    assert abs(np.median(errors(bank, lines=K_ALPHA[:3])[0])) < 1.5


def test_one_or_two_of_many_like_lines_are_called_ambiguous(nsls2):
    for lines in ("OKAlpha", "OKAlpha,CuLAlpha"):
        with pytest.raises(BuildError, match="ambiguous"):
            build_bank(nsls2.pulses, nsls2.noise, lines)


def test_several_runs_are_one_and_a_change_of_source_is_no_change_of_gain(cli, tmp_path):
    flags = []
    for number, line in enumerate(LINES):
        pulses, noise = written(tmp_path / line, [line], pulses=400, noise_records=60, seed=10 + number)
        flags += ["--pulses", pulses.parent, "--noise", noise, "--lines", line]
    (channel,) = cli("build", *flags, *flags[:2], "-o", tmp_path / "b", "--json").json()["channels"]
    assert (channel["records"], channel["noise"]["records"] + channel["noise"]["left_out"]) == (2000, 300)
    assert channel["gain_change"] == 0 and abs(np.median(errors(load_bank(tmp_path / "b"))[0])) < 0.5


def in_turn(folder, sources, gains):
    """A run for each source, each at its own gain."""
    runs = []
    for number, (lines, gain) in enumerate(zip(sources, gains, strict=True)):
        pulses, noise = written(folder / str(number), lines, pulses=700, continuum=0, seed=20 + number)

        def later(rows, hours=number):
            rows[rows.dtype.names[1]] += 3600 * 10**6 * hours
            return rows

        constant = scaled(lambda t, gain=gain: gain + 0 * t)
        runs.append(altered(pulses, folder / f"at{number}", samples=constant, rows=later))
    return build_bank(runs, noise, LINES)


def test_sources_that_share_no_line_leave_the_gain_between_them_in_doubt(tmp_path):
    summary = in_turn(tmp_path, [LINES[:3], LINES[3:]], [0.999, 1]).channels[1].summary
    assert "no shared line ties the gain" in " ".join(summary["doubts"]) and summary["scale_error"] > 2


def test_a_shared_line_ties_two_sources(tmp_path):
    bank = in_turn(tmp_path, [LINES[:3], LINES[2:]], [0.999, 1])
    error, flags = errors(bank, lines=K_ALPHA[:1])
    assert not bank.channels[1].summary["doubts"] and abs(np.median(error[flags == 0])) < 1


def test_pulses_that_hold_a_little_more_than_noise_are_doubted(run, tmp_path):
    rng = np.random.default_rng(0)

    def disturbed(samples):
        age = np.maximum(np.arange(1024) - rng.uniform(200, 900, (len(samples), 1)), 0)
        return samples + 25 * (rng.random((len(samples), 1)) < 0.2) * (np.exp(-age / 150) - np.exp(-age / 20))

    bank = build_bank(altered(run[0], tmp_path, samples=disturbed), run[1], LINES)
    assert "look for cross-talk" in " ".join(bank.channels[1].summary["doubts"])


def test_runs_of_different_geometry_are_refused(run, nsls2):
    with pytest.raises(BuildError, match="2000 samples"):
        build_bank([run[0], nsls2.pulses], None, LINES)


def test_a_wandering_trigger_is_followed_live_and_arrival_counts_the_shift(run, attach, tmp_path):
    def wander(samples):
        return np.array([np.roll(row, number % 5) for number, row in enumerate(samples)])

    pulses = altered(run[0], tmp_path, samples=wander)
    save_bank(build_bank(pulses, run[1], LINES), tmp_path / "b")
    events, truth = apply_bank(load_bank(tmp_path / "b"), pulses), np.load(run[1].parent / "truth.npy")
    good, late = events["flags"] == 0, events["arrival"] - truth["arrival"] - np.arange(2000) % 5
    assert good.mean() > 0.9 and late[good].std() < 0.05 and abs(events["arrival"].mean()) < 0.1
    feed, _, listener = attach(tmp_path / "b", indices=[0])
    feed.send(messages(pulses, 200))
    np.testing.assert_allclose(listener.events(200)["energy"], events["energy"][:200], atol=0.02)
