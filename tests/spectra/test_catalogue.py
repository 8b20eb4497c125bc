"""Lines as people name them, and their own files of lines."""

import json

import numpy as np
import pytest

from accuracy import drawn
from tangentd import TangentdError
from tangentd.formats.linefile import read_catalogue
from tangentd.spectra.catalogue import BUILT_IN, parse_line
from tangentd.spectra.lines import LINES


@pytest.mark.parametrize(
    "text",
    ["Mn Ka", "mn-ka", "MnKa1", "Mn Kα1", "Mn K-alpha", "MN_K_ALPHA_1", "Mn Kα₁", "Mn K-L3", "Mn\xa0Ka"],
)
def test_names_as_they_are_typed(text):
    assert parse_line(text).name == "MnKAlpha"
    assert [line.name for line in BUILT_IN.parse_list(f"{text} Cu Kb")] == ["MnKAlpha", "CuKBeta"]


def test_every_name_finds_its_own_line():
    assert all(
        parse_line(name.lower()) == line == BUILT_IN.parse_list(name)[0] for name, line in LINES.items()
    )


@pytest.mark.parametrize(
    ("text", "energies"),
    [
        ("600 650", [600, 650]),
        ("5.9keV; 6.404 keV", [5900, 6404]),
        ("C Ka N Ka, 600 eV 0.7 KEV,", [277, 392.4, 600, 700]),
        ("Gd153_97 Gd-153 103", [97431, 103180.12]),
        ("0.8eV", [0.8]),
    ],
)
def test_lists(text, energies):
    assert [line.energy for line in BUILT_IN.parse_list(text)] == energies


@pytest.mark.parametrize("text", ["0.277,0.3924", "5898,8", "5 898.8"])
def test_a_number_that_cannot_be_in_ev_is_refused(text):
    with pytest.raises(TangentdError, match="too low for an x ray"):
        BUILT_IN.parse_list(text)


@pytest.mark.parametrize("text", ["MnKa2", "MnLAlpha", "NaKAlpha", "AlKBeta", "TeKAlpha", "Mn", "MnKAlpha2"])
def test_another_line_is_never_suggested(text):
    with pytest.raises(TangentdError, match="unknown line") as refusal:
        BUILT_IN.parse_list(text)
    assert "did you mean" not in str(refusal.value)


def test_the_packaged_lines_are_the_published_ones(data):
    theirs = read_catalogue([data / "lines.json"]).extra
    assert len(theirs) == 166
    for line in theirs:
        ours = LINES[line.name]
        assert {**vars(ours), "source": ""} == {**vars(line), "source": ""} and ours.source


def test_lines_lists_and_its_json_is_a_line_file(cli, tmp_path):
    listed = cli("lines", "Ti").out
    assert "TiKBeta" in listed and "4510.90" in listed and "not compared" in listed and "NiK" not in listed
    assert list(cli("lines", "S", "--json").json()["lines"])[:2] == ["SKAlpha", "SHeZ"]
    assert "MnKAlpha" in cli("lines", "5.9keV").out and "no known line" in cli("lines", "Xx").err
    (tmp_path / "all.json").write_text(cli("lines", "--json").out)
    assert read_catalogue([tmp_path / "all.json"]).lines == BUILT_IN.lines


@pytest.mark.usefixtures("blank_plots")
def test_a_users_line_is_simulated_built_fitted_and_reported(cli, tmp_path):
    entry = {"peak_eV": 7000, "energy_eV": [7000, 6985], "fwhm_eV": [2, 2], "intensity": [3, 1]}
    (tmp_path / "own.json").write_bytes(json.dumps({"lines": {"Mine": entry}}).encode("utf-16"))
    own, names = ("--line-file", tmp_path / "own.json"), ("--lines", "Mn Ka mine", "--lines", "CuKa")
    assert cli("simulate", "-o", tmp_path, "--channels", 1, "--pulses", 1500, *names, *own).code == 0
    runs = "--pulses", tmp_path / "pulses", "--noise", tmp_path / "noise"
    built = cli("build", *runs, *names, *own, "-o", tmp_path / "b", "--json").json()
    assert [line["name"] for line in built["channels"][0]["lines"]] == ["MnKAlpha", "Mine", "CuKAlpha"]
    line = read_catalogue([tmp_path / "own.json"]).parse("MINE")
    np.save(tmp_path / "e.npy", drawn(line, 3, 5000, np.random.default_rng(0)).view([("energy", float)]))
    fit = cli("fit", tmp_path / "e.npy", "--line", "Mine", *own, "--json").json()
    assert fit["fwhm"] == pytest.approx(3, abs=0.25)
    cli("apply", tmp_path / "b", tmp_path / "pulses", "-o", tmp_path / "e.npy")
    assert cli("report", tmp_path / "b", tmp_path / "e.npy", "-o", tmp_path / "r.html").code == 0


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("{", "not valid JSON"),
        ("[]", "expected"),
        ('{"lines": {"A": {}}}', "'A': it has no peak_eV"),
        ('{"lines": {"A": {"peak_eV": NaN}}}', "peak_eV must be a number"),
        ('{"lines": {"A": {"peak_eV": 5, "energy_eV": [5]}}}', "lists of one length"),
        ('{"lines": {"A": {"peak_eV": 5, "energy_eV": [5e3], "fwhm_eV": [1], "intensity": [1]}}}', "in eV"),
        ('{"lines": {"A": {"peak_eV": 5, "kind": "mesured"}}}', "did you mean measured"),
        ('{"lines": {"600": {"peak_eV": 5}}}', "starts with a letter"),
    ],
)
def test_a_bad_line_file_is_named(cli, tmp_path, text, complaint):
    (tmp_path / "bad.json").write_text(text)
    assert complaint in cli("lines", "--line-file", tmp_path / "bad.json").err
