"""Noise that changes during a pulse."""

import dataclasses

import numpy as np

import narrow_lines
from tangentd import Bank, apply_bank


def test_the_filter_reaches_the_bound_of_the_true_covariance():
    options = narrow_lines.CHANGING["Both"]
    ((over_bound,), (over_sigma,), (over_optimal,)) = narrow_lines.in_changing_noise(
        options, (6930,), 5000, 4000
    )
    assert over_bound < 1.05 and abs(over_sigma - 1) < 0.1 and over_optimal < 0.9


def test_what_one_line_taught_moves_no_other_energy_far(aps):
    corrections = aps.bank.channels[1].corrections
    none = corrections._replace(residual=0 * corrections.residual)
    plain = Bank({1: dataclasses.replace(aps.bank.channels[1], corrections=none)})
    moved = (aps.events["energy"] - apply_bank(plain, aps.pulses)["energy"]) / aps.events["energy_sigma"]
    assert 0 < np.abs(moved).max() < 2.6
