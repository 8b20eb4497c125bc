"""Noise that changes during a pulse."""

import dataclasses

import numpy as np

import narrow_lines
from accuracy import DATA
from tangentd import Bank, apply_bank


def test_the_filter_reaches_the_bound_of_the_true_covariance():
    options = narrow_lines.CHANGING["Both"]
    ((over_bound,), (over_sigma,), (over_optimal,)) = narrow_lines.in_changing_noise(
        options, (6930,), 5000, 4000
    )
    assert over_bound < 1.05 and abs(over_sigma - 1) < 0.1 and over_optimal < 0.9


def test_on_a_real_narrow_line_the_tangent_is_no_worse_than_the_optimal_filter(data):
    pulses, noise, lines, *_ = narrow_lines.RUNS["APS"]
    events = narrow_lines.held_out(DATA / pulses, DATA / noise, lines, 3)
    tangent, optimal = (
        narrow_lines.pooled_width(events[name], lines, 3) for name in ("energy", "energy_optimal")
    )
    assert np.count_nonzero(np.abs(events["energy"] - 600) < 3) > 190 and tangent < 1.08 * optimal


def test_what_one_line_taught_moves_no_other_energy_far(aps):
    plain = Bank({1: dataclasses.replace(aps.bank.channels[1], steering=None)})
    moved = (aps.events["energy"] - apply_bank(plain, aps.pulses)["energy"]) / aps.events["energy_sigma"]
    assert np.abs(moved).max() < 2.6
