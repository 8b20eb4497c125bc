"""Aligning the channels of a bank with each other."""

import numpy as np
import pytest

import harness
import nights
import summed
from tangentd.building.alignment import aligned
from tangentd.building.scaling import Calibrated

LISTED, UNLISTED = (5415, 5899, 6404, 6930, 8048), 7480


def misplaced(offsets, unlisted_counts):
    """Channels that put an unlisted peak too high by `offsets`. Returns how far each moves it, and a line."""
    rng, bank = np.random.default_rng(0), harness.cloned(nights.calibrated("hard")[1], len(offsets))
    built = {}
    for (number, channel), offset in zip(bank.channels.items(), offsets, strict=True):
        energies = np.repeat([*LISTED, UNLISTED + offset], [400] * len(LISTED) + [unlisted_counts])
        built[number] = Calibrated(channel, np.float32(energies + rng.normal(0, 1.6, len(energies))))
    old = bank.channels[1].by_size.energy
    at = np.array([UNLISTED, LISTED[1]])
    return np.array([np.interp(at, old, each.by_size.energy) - at for each in aligned(built).values()]).T


def test_an_unlisted_peak_is_brought_to_the_mean_and_the_listed_lines_stay():
    offsets = np.array([-2.0, -1.0, 0.0, 0.5, 1.0, 1.5])
    at_peak, at_line = misplaced(offsets, 300)
    np.testing.assert_allclose(at_peak, -offsets, atol=0.35)
    assert np.abs(at_line).max() < 0.2


@pytest.mark.parametrize(("offsets", "counts"), [([0] * 6, 300), ([-1, 1, 0], 2), ([2], 300)])
def test_nothing_moves_without_evidence(offsets, counts):
    assert np.abs(misplaced(offsets, counts)).max() < 1e-3


@pytest.mark.slow
def test_a_real_array_sums_as_sharply_as_its_pixels(data):
    assert all(summed_fwhm < 1.05 * own for _, own, summed_fwhm in summed.ssrl())
