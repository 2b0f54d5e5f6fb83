"""The first-order measures of the paper: of a true density p, beside the predictive q."""

from functools import cache
from typing import Any

from jax import Array
from numpyro.distributions import Distribution

from questjax.cells import kinds
from questjax.densities import mixtures
from questjax.densities.mixtures import Mixture
from questjax.measures import baselines, penalty
from questjax.measures.settings import Settings
from questjax.regions import overlap, queries, volumes
from questjax.runtime import Rows, interpreted


def measures(
    rows: Rows, members: Mixture, truth: Distribution, alpha: Array, cap: Array, settings: Settings
) -> dict[str, Array]:
    """Those that `settings` wants. Each step is taken when a measure first needs it."""
    truth, resolution, divergence = (
        mixtures.padded(truth, rows),
        settings.coarse,
        settings.divergence,
    )
    accuracy = queries.accuracy(rows, resolution, alpha)._replace(ranked=True)
    predictive = cache(lambda: mixtures.padded(members, rows))

    # A divergence from a lighter tail grows as a variance does. All else needs only a mean.
    p = kinds.partition(truth, rows, accuracy._replace(moment=2.0))
    q = cache(lambda: kinds.partition(predictive(), rows, accuracy._replace(moment=1.0)))
    pair = cache(lambda: overlap.paired(p, q()))
    area = cache(lambda: volumes.area(p, resolution))
    entropy = cache(lambda: baselines.entropy(truth, p))
    information = cache(lambda: baselines.kullback_leibler(truth, predictive(), p, q(), pair()))

    def at(alpha: Array) -> tuple[Array, Any]:
        if not settings.wants("local.total"):
            return volumes.at(p, alpha, resolution), None
        return penalty.local(p, q(), pair(), alpha, cap, divergence, resolution)

    if settings.wants("local.total"):
        pair()  # It serves every α, so it is found outside their loop.
    local = cache(lambda: queries.each(at, rows, alpha))

    return settings.chosen(
        {
            "entropy.aleatoric": entropy,
            "entropy.epistemic": information,
            "entropy.total": lambda: _added(entropy(), information()),
            "local.aleatoric": lambda: local()[0],
            "local.total": lambda: local()[1],
            "integrated.aleatoric": lambda: volumes.integrated_volume(p, area()),
            "integrated.total": lambda: penalty.integrated(
                p, q(), pair(), area(), cap, divergence=divergence, resolution=resolution
            ),
        }
    )


@interpreted()
def _added(first: Array, second: Array) -> Array:
    return first + second
