"""Each function of the compiled kernel gives what its numpy twin gives, before any flag can hide it.

The passes over samples are given random arrays of awkward shapes, and are also held to plain formulas.
"""

import inspect

import numpy as np
import pytest

import crowding
from tangentd import build_bank
from tangentd.bank import EDGE_BLOCK
from tangentd.filtering.engine import Engine
from tangentd.filtering.kernel import NUMPY, Kernel
from tangentd.filtering.samples import Levels, Weights
from tangentd.formats.ljh import open_ljh
from tangentd.records import Records

COUNT = 50


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
def twin(request):
    return NUMPY if request.param == "numpy" else request.getfixturevalue("kernel").filtering


@pytest.fixture(params=[7, 100, 1021])
def given(request):
    """Three slots' matrices, and records that wrap past the range's end, with their levels and windows."""
    rng, length = np.random.default_rng(0), request.param
    weights = Weights([(rows, length) for rows in (5, 2, 14)])
    for matrix in weights.matrices:
        matrix[:, :length] = np.linalg.qr(rng.normal(size=(max(length, 14), len(matrix))))[0].T[:, :length]
    plain = rng.integers(-300, 300, (COUNT, length))
    zero, rows = rng.integers(65_400, 65_536, COUNT), rng.permutation(COUNT)
    samples = np.empty(plain.shape, np.uint16)
    samples[rows] = (plain + zero[:, None]) % 65_536
    levels = Levels(samples, rows, zero.astype(np.uint16), rng.choice([400, 50_000], COUNT).astype(np.uint16))
    slots = np.concatenate([np.sort(rng.integers(0, 3, 40)), rng.integers(0, 3, COUNT - 40)])
    window = np.array([rng.integers(0, length // 2, COUNT), rng.integers(length // 2, length + 1, COUNT)])
    within = (np.arange(length) >= window[0, :, None]) & (np.arange(length) < window[1, :, None])
    matrices = np.array([np.pad(m[:, :length], ((0, 14 - len(m)), (0, 0))) for m in weights.matrices])
    return weights, slots, levels, window, plain, within, matrices[slots].astype(float)


@pytest.mark.slow
def test_twins_have_the_same_arguments(kernel):
    for plain, compiled in zip(NUMPY, kernel.filtering, strict=True):
        assert (
            list(inspect.signature(plain).parameters)[1:] == list(inspect.signature(compiled).parameters)[1:]
        )


def test_projections(twin, given):
    weights, slots, levels, window, plain, within, matrices = given
    for chosen, seen in ((None, plain), (window, plain * within)):
        expected = np.einsum("nrs,ns->nr", matrices, seen)
        np.testing.assert_allclose(twin.project(weights, slots, levels, chosen), expected, atol=0.01)


def test_what_a_basis_leaves(twin, given):
    weights, slots, levels, _, plain, _, matrices = given
    basis_rows = np.array([3, 1, 6])
    products, outside = twin.project_and_subtract(weights, basis_rows, slots, levels)
    expected = np.einsum("nrs,ns->nr", matrices, plain)
    fitted = np.einsum("nr,nrs->ns", expected * (np.arange(14) < basis_rows[slots, None]), matrices)
    np.testing.assert_allclose(products, expected, atol=0.01)
    np.testing.assert_allclose(outside, np.sum((plain - fitted) ** 2, axis=1), rtol=1e-4)


def test_residuals_within_windows(twin, given):
    weights, slots, levels, window, plain, within, matrices = given
    coefficients = np.random.default_rng(1).normal(0, 500, (COUNT, 13)).astype(np.float32)
    last = weights.counts[slots] - 1
    used = coefficients * (np.arange(13) < last[:, None])
    residual = (plain - np.einsum("nr,nrs->ns", used, matrices[:, :13])) * within
    expected = np.sum([residual, residual**2, residual * matrices[np.arange(COUNT), last]], axis=2)
    found = twin.residual_sums(weights, slots, levels, window, coefficients)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=0.02)


def test_the_largest_step(twin, given):
    _, _, levels, _, plain, _, _ = given
    at, net = twin.largest_steps(levels.samples, levels.rows)
    assert (at == abs(np.diff(plain)).argmax(axis=1)).all() and (net == plain[:, -1] - plain[:, 0]).all()


@pytest.mark.parametrize("polarity", [1, -1])
def test_rises_before_within_and_after_a_span(twin, polarity):
    onsets = [(), (400,), (80, 160, 400), (400, 640, 800), (160, 800)]
    time = np.arange(1021)
    plain = np.array([sum((900 * (time >= at) for at in each), -time) for each in onsets])
    count = len(plain)
    zeros = np.zeros(count, np.uint16)
    levels = Levels((polarity * plain).astype(np.uint16), np.arange(count), zeros, zeros + 30_000)
    lag = np.array([1, 1, 1, 2, 3])
    span = np.repeat([[360], [440]], count, axis=1) // EDGE_BLOCK
    found = twin.find_rises(levels, np.float32([polarity] * count), lag, np.float32([200] * count), span)
    assert found.last_before.tolist() == [-1, -1, 160 // EDGE_BLOCK, -1, 160 // EDGE_BLOCK + 2]
    assert found.within.tolist() == [0, 1, 1, 1, 0]
    assert found.first_after.tolist() == [at // EDGE_BLOCK for at in (1021, 1021, 1021, 640, 800)]


@pytest.mark.parametrize("rank", [0, 5, 64])
def test_lengths(twin, rank):
    rng = np.random.default_rng(0)
    matrices, vectors = (rng.standard_normal(shape, np.float32) for shape in ((3, 37, rank), (COUNT, 37)))
    slots = np.sort(rng.integers(0, 3, COUNT))
    expected = np.linalg.norm(np.einsum("nm,nmr->nr", vectors, matrices[slots]), axis=1)
    np.testing.assert_allclose(twin.lengths(matrices, slots, vectors), expected, rtol=1e-5)


def first_call(name, channel, records):
    """The arguments that the engine first gives to one function of its kernel."""
    calls = []

    def noted(*arguments):
        calls.append(arguments)
        return getattr(NUMPY, name)(*arguments)

    engine = Engine([channel])
    engine.kernel = Kernel(**NUMPY._asdict() | {name: noted})
    engine.filter(np.zeros(len(records), np.intp), records)
    return calls[0]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "paper"}])
def test_the_tangent_steps(kernel, sim, options):
    channel = build_bank(sim.pulses, sim.noise, sim.lines, channels=[1], **options).channels[1]
    arguments = first_call("nearest", channel, Records(*open_ljh(sim.file(1)).read(0, 400)))
    expected, found = (twin.nearest(*arguments) for twin in (NUMPY, kernel.filtering))
    miss = np.linalg.norm(arguments[2] - expected.model, axis=1)
    alone = miss < 3 * np.median(miss)
    assert alone.sum() > 250
    for one, other, tolerance in zip(expected, found, (3e-6, 1e-3, 0.02), strict=True):
        assert abs(one - other)[alone].max() < tolerance


@pytest.mark.slow
@pytest.mark.parametrize(("fall", "slow"), [(150, 0), (150, 0.2), (None, 0)])
def test_the_fit_on_a_tail(kernel, fall, slow):
    _, records = crowding.recorded(crowding.stream(fall, photons=800, seed=5, slow=slow))
    arguments = first_call("descend", crowding.taught(fall, "short", slow), records)
    expected, found = (twin.descend(*arguments) for twin in (NUMPY, kernel.filtering))
    fits = expected.chi_squared < 100
    sigma = np.sqrt(np.einsum("iin->in", expected.covariance))
    assert fits.sum() > 200 and len(set(arguments[4].window[1, fits])) > 10
    assert (abs(found.point - expected.point) < 0.05 * sigma)[:, fits].all()
    assert (abs(found.covariance - expected.covariance) < 0.01 * sigma * sigma[:, None])[..., fits].all()
    np.testing.assert_allclose(found.chi_squared[fits], expected.chi_squared[fits], rtol=0.05, atol=0.5)
    np.testing.assert_allclose(found.coefficients[fits], expected.coefficients[fits], rtol=1e-4, atol=2)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30])
def test_an_absurd_record_gives_a_result_and_spoils_no_other(twin, sim, value):
    surfaces, slots, coefficients, stopping = first_call(
        "nearest", sim.bank.channels[1], Records(*open_ljh(sim.file(1)).read(0, 20))
    )
    before = twin.nearest(surfaces, slots, coefficients, stopping).size
    coefficients[0] = value
    with np.errstate(all="ignore"):
        after = twin.nearest(surfaces, slots, coefficients, stopping).size
    assert not 0 < after[0] < 1 and (after[1:] == before[1:]).all()
