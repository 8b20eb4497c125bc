"""The paper's equations, and the fast path against them."""

import numpy as np
import pytest
from scipy import linalg, signal

import tangentd
from altering import filtered
from tables import DOCS
from tangentd import (
    BuildError,
    Noise,
    apply_bank,
    build_bank,
    model_pulse,
    optimal_filter,
    predicted_fwhm,
    read_samples,
    tangent_filter,
)
from tangentd.events import FWHM_PER_SIGMA
from tangentd.filtering.surfaces import Surfaces
from tangentd.pulse_model.noise import quiet_records
from tangentd.records import Geometry
from tangentd.simulation.tes import PulseTable, Tes

TES, GEOMETRY = Tes(), Geometry(400, 100, 6.4e-6)
NOISE = Noise(TES.autocovariance(GEOMETRY))


@pytest.fixture(scope="module")
def pulses():
    average, pulse, higher = TES.pulses(
        GEOMETRY, np.array([[7000.0], [8048], [8049]]), np.full((3, 1), 100.2)
    )
    return average, pulse, higher - pulse


@pytest.mark.parametrize("low_pass", [None, 0.03])
def test_scatter_on_simulated_noise_is_as_predicted(pulses, low_pass):
    average, pulse, slope = pulses
    records = pulse + TES.noise(GEOMETRY, 20_000, np.random.default_rng(0))
    tangent = tangent_filter(8048, pulse, slope, NOISE, low_pass=low_pass)
    assert FWHM_PER_SIGMA * tangent(records).std() == pytest.approx(tangent.fwhm, rel=0.02)
    assert tangent(records).mean() == pytest.approx(8048, abs=0.05)
    for constrained in (False, True):
        weights = optimal_filter(average, NOISE, constrained=constrained, low_pass=low_pass)
        scatter = FWHM_PER_SIGMA * (records @ weights).std() / (weights @ slope)
        assert scatter == pytest.approx(predicted_fwhm(weights, slope, NOISE), rel=0.02)
    assert tangent.fwhm < 0.9 * scatter


def test_the_predictions_agree_for_pulses_of_constant_shape(pulses):
    shape = pulses[0]
    pulse, slope = 1.3 * shape, 1e-4 * shape
    optimal = predicted_fwhm(optimal_filter(shape, NOISE), slope, NOISE)
    assert tangent_filter(9000, pulse, slope, NOISE).fwhm == pytest.approx(optimal, rel=1e-9)


def test_filters_are_the_papers_matrix_expressions(pulses):
    _, pulse, slope = pulses
    inverse = linalg.inv(NOISE.covariance)
    plain = optimal_filter(pulse, NOISE, constrained=False)
    np.testing.assert_allclose(plain, inverse @ pulse / (pulse @ inverse @ pulse), atol=1e-12)
    model = np.column_stack([slope, np.gradient(pulse), np.ones(len(pulse))])
    covariance = linalg.inv(model.T @ inverse @ model)
    tangent = tangent_filter(8048, pulse, slope, NOISE)
    np.testing.assert_allclose(tangent.weights, (covariance @ model.T @ inverse)[0], atol=1e-9)
    assert tangent.fwhm == pytest.approx(FWHM_PER_SIGMA * np.sqrt(covariance[0, 0]))
    assert (
        1 < tangent.geometric_factor == pytest.approx(np.sqrt(covariance[0, 0] * (slope @ inverse @ slope)))
    )


def test_a_smoothed_filter_rolls_off_as_one_pole_and_stays_blind(pulses):
    _, pulse, slope = pulses
    smooth = tangent_filter(8048, pulse, slope, NOISE, low_pass=0.02).weights
    assert smooth @ np.array([slope, np.gradient(pulse), np.ones(len(pulse))]).T == pytest.approx(
        [1, 0, 0], abs=1e-8
    )
    impulse, white = signal.unit_impulse(400, "mid"), Noise.white(1, 400)
    response = np.abs(np.fft.rfft(optimal_filter(impulse, white, constrained=False, low_pass=0.02)))
    assert response[8] / response[0] == pytest.approx(0.5, rel=0.01)


def test_simulated_resolutions_resemble_table_one():
    geometry, energies = Geometry(1024, 256, 6.4e-6), np.array([5899.0, 6404, 6930, 7478, 8048])
    both = TES.pulses(geometry, np.append(energies, energies + 1)[:, None], np.full((10, 1), 256.2))
    noise, slopes = Noise(TES.autocovariance(geometry)), both[5:] - both[:5]
    weights = optimal_filter(both[:5].mean(axis=0), noise)
    assert [predicted_fwhm(weights, slope, noise) for slope in slopes] == pytest.approx(
        [3.38, 3.56, 3.78, 4.10, 4.36], rel=0.03
    )
    tangents = [
        tangent_filter(0, pulse, slope, noise).fwhm for pulse, slope in zip(both, slopes, strict=False)
    ]
    assert tangents == pytest.approx([3.19, 3.29, 3.42, 3.56, 3.69], rel=0.03)


def test_tabulated_pulses_equal_integrated_ones():
    rng = np.random.default_rng(0)
    energies, onsets = rng.uniform(100, 9900, 30), rng.uniform(98, 102, 30)
    exact = TES.pulses(GEOMETRY, energies[:, None], onsets[:, None])
    np.testing.assert_allclose(PulseTable(TES, GEOMETRY, 10_000)(energies, onsets), exact, atol=0.1)


@pytest.mark.parametrize(("records", "tolerance"), [(1000, 0.02), (3, 0.3)])
def test_estimated_noise_with_sharp_lines_gives_near_optimal_filters(pulses, records, tolerance):
    _, pulse, slope = pulses
    rng, lags, tones = np.random.default_rng(1), np.arange(400), ((0.011, 40), (0.2037, 100))
    hum = sum(height * np.cos(2 * np.pi * (tone * lags + rng.random((records, 1)))) for tone, height in tones)
    true = Noise(
        NOISE.autocovariance + sum(height**2 / 2 * np.cos(2 * np.pi * tone * lags) for tone, height in tones)
    )
    jumps = 4096 * rng.integers(0, 5, (records, 1))
    estimated = tangent_filter(
        0, pulse, slope, Noise.from_records(TES.noise(GEOMETRY, records, rng) + hum + jumps)
    )
    best = tangent_filter(0, pulse, slope, true).fwhm
    assert predicted_fwhm(estimated.weights, slope, true) == pytest.approx(best, rel=tolerance)
    if records > 50:  # below that, a build says that its predictions are rough
        assert estimated.fwhm == pytest.approx(best, rel=2 * tolerance)


def test_impossible_noise_is_refused():
    with pytest.raises(BuildError, match="positive definite"):
        Noise(np.array([1.0, 2.0])).whiten(np.ones(2))
    with pytest.raises(BuildError, match="constant"):
        Noise.from_records(np.ones((10, 100)))


def _noise_of(run):
    records = read_samples(run.noise).astype(float)
    return Noise.from_records(records[quiet_records(records)])


def test_the_fast_path_is_the_papers_tangent_filter_in_float64(real):
    bank = build_bank(real.pulses, real.noise, real.lines, method="paper", drift=False)
    (number, channel), inverse = *bank.channels.items(), linalg.inv(_noise_of(real).covariance)
    records = read_samples(real.pulses).astype(float)
    events = filtered(channel, records)
    good = np.flatnonzero((events["flags"] == 0) & (events["energy"] < channel.by_size.energy[-1] - 3))[::4]
    assert len(good) > 25
    for record, event in zip(records[good], events[good], strict=True):
        energy = float(event["energy"]) + 2  # start elsewhere, and take the tangent again where each lands
        for _ in range(4):
            pulse, slope = model_pulse(bank, number, energy)
            model = np.column_stack([slope, -np.gradient(pulse), np.ones(len(pulse))])
            weighted = model.T @ inverse
            covariance = linalg.inv(weighted @ model)
            step, arrival, _ = covariance @ weighted @ (record - pulse)
            energy += step
        assert event["energy"] == pytest.approx(energy, abs=0.02)
        assert event["arrival"] == pytest.approx(arrival, abs=1e-3)
        assert event["energy_sigma"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.01)
        assert event["residual_rms"] == pytest.approx(
            (record - pulse - arrival * model[:, 1]).std(), rel=1e-3
        )


def test_the_fast_path_finds_the_surfaces_nearest_point(nsls2, monkeypatch):
    monkeypatch.setattr("tangentd.building.filters.learn_pulse_noise", lambda *_: None)
    bank = build_bank(nsls2.pulses, nsls2.noise, nsls2.lines)
    channel, noise = bank.channels[1], _noise_of(nsls2)
    for table in channel.corrections:
        table[:] = 0
    events = apply_bank(bank, nsls2.pulses)
    surfaces, basis = Surfaces([channel.surface]), channel.basis.astype(float)
    unmoved = np.abs(events["arrival"] - np.median(events["arrival"])) < 0.4
    good = np.flatnonzero((events["flags"] == 0) & (events["grade"] == 0) & unmoved)
    energies, grid = channel.by_size.energy, np.linspace(0, 1, len(channel.by_size.energy))
    for record, event in zip(read_samples(nsls2.pulses)[good[::5]], events[good[::5]], strict=True):
        size, arrival = (
            np.interp([event["energy"]], energies, grid),
            np.clip([event["arrival"]], *channel.surface.arrival_range),
        )
        pulse, by_size, by_arrival = surfaces.tangents(np.zeros(1, np.intp), size, arrival)[0] @ basis
        white = noise.whiten(np.array([by_size, by_arrival, np.ones(len(pulse)), record - pulse]))
        step = np.linalg.lstsq(white[:3].T, white[3])[0]
        assert event["energy"] == pytest.approx(
            np.interp(size + step[0], grid, energies)[0], abs=0.1 * float(event["energy_sigma"])
        )
        assert event["residual_rms"] == pytest.approx((record - pulse - step[1] * by_arrival).std(), rel=1e-3)


def test_the_public_api_is_importable_and_listed():
    manual = (DOCS / "python.md").read_text("utf-8")
    for name in tangentd.__all__:
        assert getattr(tangentd, name) is not None
        assert f"`{name}" in manual
