"""A quick part of the real-data suite, which is `benchmarks/real_runs.py`."""

import pytest

import real_runs

MASS2_AT_750_EV = 1.60


def measured(run, way, files=slice(None)):
    (chosen,) = (one for one in real_runs.RUNS[run].ways if one.name == way)
    return real_runs.measure(run, chosen._replace(track=False), files)[0]


@pytest.mark.parametrize("way", ["OFF", "whole, noise run"])
@pytest.mark.slow
def test_a_nonlinear_pixel_beats_the_optimal_filter_however_it_is_built(data, way):
    result = measured("NSLS-II", way)
    assert result.widths.energy < 0.96 * MASS2_AT_750_EV and result.widths.ratio < 1.03
    assert result.widths.claimed == pytest.approx(result.widths.energy, rel=0.2)


@pytest.mark.parametrize(("run", "way"), [("SSRL", "OFF"), ("EBIT 2018", "OFF")])
@pytest.mark.slow
def test_halves_of_a_run_agree_and_are_no_wider_than_the_rival(data, run, way):
    result = measured(run, way, slice(2))
    assert result.widths.ratio < 1.03 + 2 * result.widths.ratio_error and result.disagreement < 2
