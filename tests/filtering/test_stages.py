"""Each stage of the compiled kernel gives what that stage gives in numpy, before any flag can hide it."""

import numba
import numpy as np
import pytest

import crowding
from tangentd import build_bank
from tangentd.filtering import defects
from tangentd.filtering.engine import Engine
from tangentd.filtering.pileup import edges, recovery, windows
from tangentd.filtering.size_tables import Place
from tangentd.formats.ljh import open_ljh

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stages(kernel):
    """Python cannot call the stages, which are compiled only for each other. These can be called."""
    from tangentd.filtering.compiled import defects, lone, recovery, size_tables, windows

    @numba.njit
    def fit_lone(channels, models, scratch, raw):
        fit = lone.fit_lone(channels[0], 0, models, scratch, raw)
        baseline, slope = lone.pretrigger(channels[0], models.weights, raw, scratch.levels[0])
        return fit.size, fit.arrival, fit.residual, fit.extra_height, baseline, slope

    @numba.njit
    def read(channels, models, size, arrival, baseline, extra_height, residual):
        found = size_tables.read(channels[0], 0, models, size, arrival, baseline, extra_height, residual)
        return found.energy, found.energy_optimal, found.sigma, found.flags

    @numba.njit
    def diagnose(channels, raw):
        return defects.diagnose(channels[0], raw, True, False)

    @numba.njit
    def find_edges(channels, scratch, raw):
        recovery.upward(channels[0], raw, scratch.levels[1])
        return recovery.find_edges(channels[0], scratch.levels[1], scratch.levels[0], 0.0, float(len(raw)))

    @numba.njit
    def fit_window(channels, models, tails, scratch, raw, start, end, offset, weight):
        recovery.upward(channels[0], raw, scratch.levels[1])
        prior = windows.Prior(offset, weight, 0.0, 0.0)
        fit = windows.fit_window(channels[0], 0, models, tails, scratch, start, end, prior)
        size, sigma, _ = windows.sizes(channels[0], tails, scratch, (0.0, 0.0, 0.0))
        return size, sigma, fit.residual, fit.chi_squared

    return {stage.__name__: stage for stage in (fit_lone, read, diagnose, find_edges, fit_window)}


@pytest.fixture(scope="module", params=["surface", "paper"])
def lone_pulses(request, sim):
    options = {"method": "paper"} if request.param == "paper" else {}
    bank = build_bank(sim.pulses, sim.noise, sim.lines, channels=[1], **options)
    return Engine([bank.channels[1]]), np.array(open_ljh(sim.file(1)).read(0, 300)[1])


@pytest.fixture(scope="module")
def crowded():
    engine = Engine([crowding.taught(150, "short", 0)])
    samples = crowding.recorded(crowding.stream(150, photons=600, seed=5, slow=0))[1].samples
    slots = np.zeros(len(samples), np.intp)
    rules = engine.crowded.recoverer.rules(slots)
    levels, reference = recovery.upward(samples, rules)
    found = edges.find_edges(levels, slots, slots + samples.shape[1], rules)
    return engine, samples, levels, reference, found


def test_the_tangent_steps(stages, lone_pulses):
    engine, samples = lone_pulses
    arrays, slots = engine.kernel_arrays, np.zeros(len(samples), np.intp)
    fit = engine.lone.fit(slots, samples, np.arange(len(samples)), None)
    height = engine.lone.departures(slots, fit)[:, 0]
    expected = np.array([fit.size, fit.arrival, fit.residual, height, fit.seen.baseline, fit.seen.slope]).T
    found = np.array([stages["fit_lone"](arrays.channels, arrays.models, arrays.scratch, r) for r in samples])
    alone = fit.residual < 2 * np.median(fit.residual)
    assert alone.sum() > 250 and (abs(found - expected)[alone] < [3e-6, 1e-3, 0.05, 3e-6, 0.01, 0.01]).all()


def test_the_tables_from_a_place_to_an_energy(stages, lone_pulses):
    engine, _ = lone_pulses
    low, high = [-0.1, -2, 8900, -1e-3, 0], [1.2, 2, 9100, 1e-3, 30]
    places = np.random.default_rng(0).uniform(low, high, (500, 5))
    arrays, slots = engine.kernel_arrays, np.zeros(len(places), np.intp)
    read = engine.tables.read(slots, Place(*places.T), engine.tables.limits(slots))
    found = np.array([stages["read"](arrays.channels, arrays.models, *place) for place in places]).T
    np.testing.assert_allclose(found[:3], [read.energy, read.energy_optimal, read.within.sigma], atol=0.02)
    assert (found[3] == read.flags).all() and len(set(found[3])) > 3


def test_the_names_of_defects(stages, lone_pulses):
    engine, samples = lone_pulses
    raw = samples.copy()
    raw[::3, 400:] += 4096
    raw[1::3] = np.minimum(raw[1::3], 12_000)
    slots = np.zeros(len(raw), np.intp)
    expected = defects.diagnose(raw, slots == 0, slots != 0, engine.tables.limits(slots))
    assert [stages["diagnose"](engine.kernel_arrays.channels, row) for row in raw] == expected.tolist()
    assert len(set(expected)) >= 3


def test_the_edges_of_other_pulses(stages, crowded):
    engine, samples, _, _, expected = crowded
    arrays = engine.kernel_arrays
    found = np.array([stages["find_edges"](arrays.channels, arrays.scratch, row) for row in samples]).T
    assert (found == np.array(expected)).all() and expected.earlier.any() and expected.later.any()


def test_the_fit_on_a_tail(stages, crowded):
    engine, samples, levels, reference, found_edges = crowded
    recoverer, arrays = engine.crowded.recoverer, engine.kernel_arrays
    slots = np.zeros(len(samples), np.intp)
    prior = windows.Prior(9000.0 - reference, np.ones(len(slots)), *np.zeros((2, len(slots))))
    guess, prior = recoverer.first_guess(slots, levels, found_edges, prior)
    attempt = recoverer.recover(slots, levels.copy(), found_edges, prior, engine.tables.residual_limit)
    rows = np.flatnonzero(attempt.sound)
    chosen = attempt.windows.of(rows)
    fit = recoverer.fitter.fit(slots[rows], levels[rows], chosen, guess[rows], prior.of(rows))
    sizes = recoverer.fitter.sizes(slots[rows], fit, np.zeros((3, len(rows))))
    found = []
    for row, start, end in zip(rows, *chosen, strict=True):
        arrays.scratch.vectors[0] = guess[row]
        given = samples[row], start, end, prior.offset[row], prior.weight[row]
        found.append(stages["fit_window"](*arrays[:3], arrays.scratch, *given))
    size, sigma, residual, chi_squared = np.array(found).T
    assert len(rows) > 400 and len(set(chosen.end)) > 10 and (abs(size - sizes.size) < 0.05 * sigma).all()
    np.testing.assert_allclose([sigma, residual], [sizes.sigma, fit.residual], rtol=0.01)
    np.testing.assert_allclose(chi_squared, fit.chi_squared, rtol=0.05, atol=0.5)
