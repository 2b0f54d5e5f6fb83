"""The kinds of density, and the one place that tells them apart.

To add a kind, write a module with the functions of `Kind` and list it in `KINDS`. Its cells are a
subclass of `Cells`, or of `Interval` if they lie on the line.
"""

from typing import Any, Protocol

import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution

from questjax.cells import atoms, counts, grid, line, space
from questjax.cells.partition import Accuracy, Partition
from questjax.cells.space import elliptical, sampled
from questjax.densities import mixtures, structure
from questjax.densities.atoms import has_atoms
from questjax.runtime import Rows, RowSize


class Kind(Protocol):
    """A kind whose partitions leave out their `Source` also has `source(p, rows, origin)`."""

    def claims(self, p: Distribution) -> bool:
        """Whether `p` is of this kind, given that it is of none before it."""

    def row_size(self, p: Any, resolution: float, copies: int) -> RowSize:
        """The size of a row, if the work needs `copies` times its cells."""

    def partition(self, p: Any, rows: Rows, accuracy: Accuracy, key: Any) -> Partition:
        """The cells of `p`, whose batch shape broadcasts to that of `rows`."""


KINDS: tuple[Kind, ...] = (atoms, grid, counts, line, elliptical, sampled)


def partition(
    p: Distribution, rows: Rows, accuracy: Accuracy, key: Array | None = None
) -> Partition:
    p = structure.unwrapped(p)
    if rows.differentiated:
        p = mixtures.with_least_weights(p)
    return _kind(p).partition(p, rows, accuracy, key)


def row_size(*densities: Distribution, resolution: float, copies: int = 1) -> RowSize:
    """That of the largest of `densities`."""
    sizes = (_kind(p).row_size(p, resolution, copies) for p in map(structure.unwrapped, densities))
    return RowSize(*map(max, zip(*sizes, strict=True)))


def with_source(partition: Partition, p: Distribution) -> Partition:
    """The partition of `p`, able to evaluate its density."""
    if partition.source is not None:
        return partition.located()
    p, rows = structure.unwrapped(p), Rows(partition.scale.shape, partition.scale.dtype)
    kind: Any = _kind(p)
    return partition.replace(source=kind.source(p, rows, partition.origin))


def check(p: Distribution, name: str) -> None:
    """Refuse what has no density with respect to volume or counting."""
    whole = structure.unwrapped(p)
    if not isinstance(whole.support, dist.constraints.Constraint):
        raise ValueError(f"{name} must have a support")
    structure.check_intact(p)
    reasons = [(part, _refusal(part, whole)) for part in structure.parts(p)]
    for part, reason in [*reasons, (whole, space.refusal(whole))]:
        if reason:
            raise ValueError(f"{name} can't be measured: {type(part).__name__} {reason}")


def _kind(p: Distribution) -> Kind:
    return next(kind for kind in KINDS if kind.claims(p))


def _refusal(part: Distribution, whole: Distribution) -> str | None:
    censored = dist.LeftCensoredDistribution, dist.RightCensoredDistribution
    if isinstance(part, dist.ImproperUniform | dist.Unit):
        return "is not a probability distribution"
    if isinstance(part, dist.MaskedDistribution) and part._mask is not True:
        return "has no density where it is masked; measure its base_dist"
    if isinstance(part, (*censored, dist.IntervalCensoredDistribution)):
        return "is a likelihood of censored data; its base_dist is the outcome's distribution"
    if has_atoms(part) and not atoms.claims(whole):
        return "has an atom, which is measured on the line, alone or in mixtures and transforms"
    if isinstance(part, dist.TransformedDistribution) and structure.is_discrete(part.base_dist):
        return "has a discrete base; measure its base_dist, whose regions count the same values"
    if isinstance(part, dist.MixtureGeneral):
        kinds = {structure.is_discrete(c) for c in part.component_distributions}
        return "mixes discrete and continuous components" if len(kinds) > 1 else None
    return None
