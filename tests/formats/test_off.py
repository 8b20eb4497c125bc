"""OFF files: reading them, and building from them."""

import base64
import json

import numpy as np
import pytest

import harness
import narrow_lines
from accuracy import LINES
from tangentd import FormatError, TangentdError, apply_bank, build_bank
from tangentd.formats.ljh import open_ljh
from tangentd.formats.off import open_off
from tangentd.pulse_model.projector_noise import noise_of_projectors
from tangentd.robust import robust_sigma


def as_off(ljh, basis, folder, version):
    headers, samples = open_ljh(ljh).read()
    projectors, before = np.linalg.pinv(basis.T), samples[:, :256]
    coefficients = samples @ projectors.T
    matrices = {"Projectors": projectors, "Basis": basis.T}
    info = {name: {"Rows": len(m), "Cols": m.shape[1]} for name, m in matrices.items()}
    for name, matrix in matrices.items() if version == "0.1.0" else ():
        info[name]["RowMajorFloat64ValuesBase64"] = base64.b64encode(matrix.tobytes()).decode()
    header = {
        "FileFormatVersion": version,
        "NumberOfBases": len(basis),
        "FramePeriodSeconds": 6.4e-6,
        "ModelInfo": info,
    }
    delta = [256 * np.polyfit(np.arange(256), before.T, 1)[0]] * (version == "0.3.0")
    levels = np.column_stack(
        [before.mean(axis=1), *delta, (samples - coefficients @ basis).std(axis=1), coefficients]
    )
    rows = np.zeros(
        len(samples), [("lengths", "<i4", 2), ("stamps", "<i8", 2), ("levels", "<f4", levels.shape[1])]
    )
    rows["lengths"], rows["stamps"], rows["levels"] = (
        (1024, 256),
        np.c_[headers["frame"], headers["time_ns"]],
        levels,
    )
    model = b"" if version == "0.1.0" else projectors.tobytes() + basis.T.tobytes()
    path = folder / ljh.with_suffix(".off").name
    path.write_bytes(json.dumps(header, indent=4).encode() + b"\n" + model + rows.tobytes())
    return path


@pytest.fixture
def basis(sim):
    return np.vstack([np.ones(1024), sim.bank.channels[1].basis]).astype(float)


def test_a_stand_in_has_what_dastard_stored_of_the_real_record(data):
    file = open_off(data / "modes/sim_chan0.off")
    real = np.array(
        [
            np.frombuffer(frames[1], "<u2")
            for frames in harness.captured_frames(data, "../modes/off_records_chan0.jsonl")
        ]
    )
    stand_in, rows = file.read(0, len(real))[1], file.rows(0, len(real))
    assert (
        np.abs((stand_in - real.astype(float)) @ file.projectors.T)
        < 1.5 * np.linalg.norm(file.projectors, axis=1) + 0.02
    ).all()
    np.testing.assert_allclose(stand_in[:, :256].mean(axis=1), real[:, :256].mean(axis=1), atol=0.2)
    lone = rows["residual"] < 20
    np.testing.assert_allclose(
        (stand_in - rows["coefficients"] @ file.basis).std(axis=1)[lone], rows["residual"][lone], rtol=0.15
    )
    np.testing.assert_array_equal(file.read(7, 9)[1], stand_in[7:9])


@pytest.mark.parametrize(("version", "noise"), [("0.1.0", None), ("0.2.0", "ljh"), ("0.3.0", "off")])
def test_a_bank_from_coefficients_is_right_on_them_and_on_whole_records(sim, basis, tmp_path, version, noise):
    pulses, quiet = as_off(sim.file(1), basis, tmp_path, version), sim.noise / "sim_noise_chan1.ljh"
    bank = build_bank(
        pulses, {"ljh": quiet, "off": as_off(quiet, basis, tmp_path, version)}.get(noise), LINES
    )
    events, whole, truth = apply_bank(bank, pulses), apply_bank(bank, sim.file(1)), sim.simulation.truth(1)
    good = (events["flags"] == 0) & (whole["flags"] == 0)
    pulls = ((events["energy"] - truth["energy"]) / events["energy_sigma"])[good]
    assert (
        good.mean() > 0.85
        and abs(pulls.mean()) < 0.3
        and pulls.std() == pytest.approx(1, abs=0.1 if noise else 0.25)
    )
    assert (events["flags"][(truth["second_energy"] > 0) & (truth["second_delay"] < 700)] != 0).all()
    assert (events["energy"] - whole["energy"])[good].std() < 0.3 * events["energy_sigma"][good].mean()


def test_a_filter_that_needs_more_than_was_kept_is_refused(sim, basis, tmp_path):
    with pytest.raises(TangentdError, match="needs more of each record"):
        apply_bank(sim.bank, as_off(sim.file(1), basis, tmp_path, "0.3.0"))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "empty"),
        (lambda data: data[:100], "not an OFF file"),
        (lambda data: data[:5000], "cut short"),
        (lambda data: data.replace(b"0.3.0", b"0.4.0"), "not supported"),
        (lambda data: data.replace(b"0.3.0", b"0.2.0"), "misframed"),
    ],
)
def test_damage_is_named(sim, basis, tmp_path, damage, message):
    path = as_off(sim.file(1), basis, tmp_path, "0.3.0")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(FormatError, match=message):
        open_off(path)


def test_the_noise_in_a_header_is_that_of_the_noise_run(data):
    file = open_off(data / "nsls2_scan/20240405_run0002_chan4.off")
    solved = noise_of_projectors(file.projectors, file.basis, file.noise_rms)
    quiet = open_ljh(data / "nsls2_scan/20240405_run0000_chan4.ljh").read()[1]
    filters = file.projectors[-4:] - file.projectors[-4:].mean(axis=1, keepdims=True)
    measured = [robust_sigma(quiet @ weights) for weights in filters]
    np.testing.assert_allclose(np.sqrt(np.diag(solved.filter_covariance(filters))), measured, rtol=0.2)


def test_projectors_that_were_not_weighted_give_no_noise(data):
    file = open_off(data / "nsls2_scan/20240405_run0002_chan4.off")
    assert noise_of_projectors(np.random.default_rng(0).normal(size=file.basis.shape), file.basis, 5) is None


def test_the_first_version_reads_with_its_true_geometry(data):
    file = open_off(data / narrow_lines.EBIT_2018)
    assert (file.count, file.geometry.samples, file.geometry.presamples) == (19_445, 1000, 496)
