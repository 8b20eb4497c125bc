"""`inspect` and `report`."""

import dataclasses

import numpy as np
import pytest

from tangentd import save_bank


def test_inspect(cli, sim):
    described = cli("inspect", sim.path, "--json").json()
    assert described["id"] == sim.bank.id and [c["channel"] for c in described["channels"]] == [1, 2, 3, 4]
    assert (
        described["provenance"]["settings"]["method"] == "surface"
        and len(described["provenance"]["pulses"]["bytes"]) == 4
    )
    line = described["channels"][0]["lines"][-1]
    assert (line["energy"], line["fwhm_optimal"], line["fwhm_tangent"]) == pytest.approx(
        (8047.83, 4.36, 3.69), abs=0.25
    )
    assert f"{line['fwhm_tangent']:.2f}" in cli("inspect", sim.path, "--channels", "1").out


def test_the_report_is_self_contained_and_keeps_text_as_text(cli, sim, tmp_path):
    save_bank(dataclasses.replace(sim.bank, failed={9: "<script>alert(1)</script>"}), tmp_path / "bank")
    np.save(tmp_path / "e.npy", sim.events)
    assert (
        cli(
            "report", tmp_path / "bank", tmp_path / "e.npy", "-o", tmp_path / "r.html", "--channels", "1-2"
        ).code
        == 0
    )
    page = (tmp_path / "r.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 12 and "https:" not in page
    assert (
        "<script" not in page
        and "&lt;script&gt;" in page
        and "Measured at" in page
        and "Predicted from the noise" in page
        and "±" in page
        and "2: cut short" in page
    )
