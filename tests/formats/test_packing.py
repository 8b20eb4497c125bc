"""A bank's arrays come back exactly, and rounded ones take few bytes."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from tangentd import Bank, FormatError, load_bank, save_bank
from tangentd.filtering.engine import Engine
from tangentd.formats.bank_channel import flatten
from tangentd.formats.bankfile import bank_for_engine
from tangentd.formats.packing import pack, unpack
from tangentd.pulse_model.rounding import round_filters

SHAPES = arrays.array_shapes(min_dims=1, max_dims=4, min_side=0, max_side=6)


@given(arrays.arrays(np.float32, SHAPES) | arrays.arrays(np.int16, SHAPES).map(lambda a: a / np.float32(64)))
def test_any_array_comes_back(array):
    np.testing.assert_array_equal(unpack(pack(array), array.shape), array, strict=True)


@given(st.binary(max_size=40), st.integers(0, 60))
def test_damaged_bytes_are_refused_or_give_the_shape(junk, cut):
    packed = pack(np.arange(40, dtype=np.float32).reshape(2, 20) ** 3)
    try:
        assert unpack(packed[:cut] + junk, (2, 20)).shape == (2, 20)
    except FormatError as error:
        assert "an array" in str(error)


def test_a_rounded_filter_gives_a_tall_pulse_the_same_output():
    weights = np.random.default_rng(0).standard_normal((50, 1024)) / 32
    time = np.arange(1024)
    pulse = 9000 + 20_000 * (np.exp(-time / 100) - np.exp(-time / 8))
    noise = 5
    assert np.std((round_filters(weights) - weights) @ pulse) < 0.03 * noise


def test_a_channel_takes_under_120_kb_and_is_the_same_when_loaded(sim, tmp_path):
    save_bank(sim.bank, tmp_path / "bank")
    assert (tmp_path / "bank").stat().st_size < 120_000 * len(sim.bank.channels)
    loaded = flatten(load_bank(tmp_path / "bank").channels[1])[1]
    for name, array in flatten(sim.bank.channels[1])[1].items():
        np.testing.assert_array_equal(loaded[name], array, name)


def test_a_weight_that_is_nan_is_refused_when_loaded_or_when_an_engine_takes_it(sim, tmp_path):
    channel = sim.bank.channels[1]
    weights = channel.weights._replace(projectors=channel.weights.projectors * np.nan)
    save_bank(Bank({1: dataclasses.replace(channel, weights=weights)}), tmp_path / "bank")
    with pytest.raises(FormatError, match="NaN"):
        load_bank(tmp_path / "bank")
    with pytest.raises(FormatError, match="NaN"), bank_for_engine(tmp_path / "bank", lambda: None) as bank:
        Engine([bank.channels[1]])
