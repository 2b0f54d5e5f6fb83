"""The measures that the studies compare, each as one number a row."""

from typing import Final

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

import questjax as qj

ALPHA = 0.1
FAMILIES = ("variance", "entropy", "local", "integrated")
PROPER_SCORES: Final = ("crps", "quadratic")


def measured(
    part: str, members: dist.Distribution, truth: dist.Distribution | None = None
) -> dict[str, Array]:
    """One part of each decomposition. Those of the proper scores take one outcome and no truth."""
    wanted = [f"{family}.{part}" for family in FAMILIES]
    found = qj.uncertainty(members, truth, alpha=ALPHA, measures=wanted)._asdict()
    if truth is None and not members.event_shape:
        found |= {rule: qj.score_uncertainty(members, rule) for rule in PROPER_SCORES}
    return {name: getattr(parts, part) for name, parts in found.items()}


def totals_by_member(members: dist.Distribution) -> dict[str, np.ndarray]:
    """The totals with each member as the truth in turn, of shape (member, row)."""
    each = [measured("total", members, member(members, i)) for i in range(members.batch_shape[1])]
    return {family: np.stack([totals[family] for totals in each]) for family in FAMILIES}


@jax.jit
def member(members: dist.Distribution, index: int) -> dist.Distribution:
    if not members.event_shape:
        parts = members.weights, members.loc, members.scale
        return qj.GaussianMixture(*(part[:, index] for part in parts))
    normals = members.component_distribution
    return dist.MixtureSameFamily(
        dist.Categorical(members.mixing_distribution.probs[:, index]),
        dist.MultivariateNormal(normals.loc[:, index], scale_tril=normals.scale_tril[:, index]),
    )
