"""The smoother, against the same model solved as one Gaussian."""

import numpy as np
from scipy import linalg

from tangentd.tracking.kalman import LEVEL, WANDER_S, Filter, Measurement, Model, smoothed


def test_the_smoother_gives_the_posterior_mean_and_ends_where_the_filter_does():
    rng, model, count, wander = np.random.default_rng(0), Model(1e-3, 0.5, [2e-4]), 12, 2
    design = rng.normal(0, 3e3, (count, 1, model.size))
    design[..., 3:6] = 0
    jump = np.zeros((count, model.size))
    jump[5, LEVEL] = 1e-6
    time_s = np.cumsum(rng.uniform(5, 60, count))
    seen = Measurement(time_s, design, rng.normal(size=(count, 1)), jump, np.full((count, 1), 0.9))

    carry, added = model.transition(WANDER_S[wander], np.diff(time_s, prepend=time_s[0]), jump, seen.kept)
    added[0] += carry[0] @ model.at_start(WANDER_S[wander]).covariance @ carry[0].T
    later = np.roll(linalg.block_diag(*carry[1:], 0 * carry[0]), model.size, axis=0)
    from_noise = np.linalg.inv(np.eye(len(later)) - later)
    prior, sees = from_noise @ linalg.block_diag(*added) @ from_noise.T, linalg.block_diag(*design)
    exact = prior @ sees.T @ np.linalg.solve(sees @ prior @ sees.T + np.eye(count), seen.value[:, 0])
    states = smoothed(model, WANDER_S[wander], seen)
    np.testing.assert_allclose(states.ravel(), exact, atol=1e-10)

    followed = Filter(model, 1)
    for at in range(count):
        followed.update(np.array([0]), Measurement._make(part[at : at + 1] for part in seen))
    np.testing.assert_allclose(followed.mean[0, wander], states[-1], atol=1e-10)
