import numpy as np
from scipy import signal, stats

from questjax.posterior.volume import _propose, estimates


def test_two_standard_errors_cover_the_volumes_of_autocorrelated_chains():
    random, memory, covered = np.random.default_rng(0), 0.8, np.zeros(2)
    exact = np.log([np.pi * stats.chi2.isf(0.1, 2), 2 * np.pi])
    for _ in range(100):
        noise = random.normal(size=(2, 450, 2))
        chains = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 50:]
        points, log_proposal = _propose(random, chains.reshape(-1, 2), 1000)
        log_density = -0.5 * np.square(points).sum(1)
        pooled = estimates.make_pool(800, log_density, log_density - log_proposal)
        assert not estimates.problems_of(pooled)
        got = estimates.alpha_volume(pooled, 0.1), estimates.integrated_volume(pooled, 0.0)
        log_volume, standard_error = np.transpose([each[:2] for each in got])
        covered += np.abs(log_volume - exact) < 2 * standard_error
    assert np.all((covered >= 88) & (covered < 100))
