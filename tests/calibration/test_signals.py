"""The quick stand-ins give what the libraries give."""

import numpy as np
import pytest
from scipy import ndimage, signal

from tangentd.pulse_model.pulses import unwrap
from tangentd.robust import median
from tangentd.signals import convolve, maxima


@pytest.mark.parametrize("width", [1, 8, 31, 599])
def test_convolve(width):
    rng = np.random.default_rng(width)
    values, kernel = rng.normal(size=(3, 300)), rng.normal(size=width)
    np.testing.assert_allclose(
        convolve(values, kernel), signal.fftconvolve(values, [kernel], "same"), atol=1e-9
    )


@pytest.mark.parametrize("least", [0, 0.2, 9])
def test_maxima(least):
    values = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=3000), 4)
    expected, about = signal.find_peaks(values, height=least, prominence=0, wlen=81)
    places, prominences = maxima(values, least, 40)
    assert places.tolist() == expected.tolist() and prominences.tolist() == about["prominences"].tolist()


@pytest.mark.parametrize("values", [[3], [4, 1], [5, 1, 2], [1, np.nan, 2], [np.inf, 0, 1, 2]])
def test_median(values):
    np.testing.assert_equal(median(np.array(values)), np.median(values))


def test_a_pulse_of_any_height_is_unwrapped():
    levels = np.rint(np.outer([100, 32_767, 32_768, -32_769, 90_000], np.hanning(41))).astype(int)
    assert (unwrap(((levels + 60_000) % 65536).astype(np.uint16)) == levels).all()
