"""Ensembles: members with weights, and their predictive distribution."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from questjax.densities import centring, even_draws, mixtures, structure
from questjax.densities.arguments import check_count, common_shape, ensure
from questjax.densities.foreign import as_distribution
from questjax.densities.gaussian_mixture import GaussianMixture, unchecked
from questjax.densities.mixtures import Mixture
from questjax.densities.moved import Moved, moved
from questjax.densities.structure import Shape
from questjax.runtime import as_float, if_known, interpreted, lenient, trees


@jax.tree_util.register_pytree_node_class
class Ensemble:
    """Members with weights. Whatever takes `members` takes this too, and it is a pytree.

    `members` is one distribution with the members on its batch `axis`, or a list of distributions
    of any families. `weights` has one entry for each member, or else broadcasts against the batch
    with the members on the same axis. It need not be normalised.

    >>> members = Ensemble([dist.Normal(0.0, 1.0), dist.Laplace(4.0, 1.0)], weights=[3, 1])
    >>> float(predictive(members).mean)
    1.0
    """

    members: Distribution  # on the last batch axis
    weights: Array | None  # (..., member), summing to one
    q: Distribution | None = None
    _key: Array | None = None  # for q's volumes beyond three dimensions

    @lenient
    def __init__(self, members: Any, weights: ArrayLike | None = None, axis: int = -1) -> None:
        if isinstance(members, list | tuple):
            members, rank = _listed(members), 0
        else:
            members = as_distribution(members, "members")
            rank = len(shape := structure.batch_shape(members))
            if not isinstance(axis, int | np.integer) or (rank and not -rank <= axis < rank):
                raise ValueError(f"axis must be one of members' batch axes {shape}, not {axis!r}")
            if rank and axis % rank != rank - 1:
                members = _kept_precise(members, lambda p: moved(p, axis, -1))
        shape = structure.batch_shape(members)
        if not shape or not shape[-1]:
            raise ValueError(f"members needs a batch axis of members; its batch shape is {shape}")
        if len(members.event_shape) > 1:
            raise ValueError(
                f"members must be over numbers or vectors; its event shape is {members.event_shape}"
            )
        self.members = members
        self.weights = (
            None
            if weights is None
            else _weights(weights, shape, axis % rank - rank if rank else -1)
        )

    @classmethod
    @lenient
    def from_q(
        cls, key: Array, q: Any, likelihood: Callable[[Array], Any], members: int = 1024
    ) -> Self:
        """Members drawn from `q`, a distribution over θ. The epistemic volumes are q's own.

        `likelihood` gets θ of shape (*batch, member, *event), and returns a distribution with the
        members on its last batch axis. The draws are spread evenly, and carry q's gradients.

        >>> q = dist.Dirichlet(np.array([12.0, 5.0, 3.0]))
        >>> Ensemble.from_q(jax.random.key(0), q, dist.Categorical, members=256).batch_shape
        (256,)
        """
        q = as_distribution(q, "q")
        theta = even_draws.of(key, q, check_count(members, "members"))
        ensemble = cls(as_distribution(likelihood(theta), "likelihood's result"))
        if ensemble.batch_shape[-1] != members:
            raise ValueError(
                f"likelihood must keep the {members} members on the last batch axis: for θ of "
                f"shape {theta.shape} its batch shape is {ensemble.batch_shape}"
            )
        common_shape(q=structure.batch_shape(q), likelihood=ensemble.batch_shape[:-1])
        ensemble.q, ensemble._key = q, key
        return ensemble

    @property
    def batch_shape(self) -> Shape:
        """That of the rows, and then the number of members."""
        return np.broadcast_shapes(
            structure.batch_shape(self.members), getattr(self.weights, "shape", ())
        )

    @property
    def event_shape(self) -> Shape:
        return self.members.event_shape

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.members, self.weights, self.q, self._key), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> Self:
        ensemble = object.__new__(cls)
        ensemble.members, ensemble.weights, ensemble.q, ensemble._key = children
        return ensemble


def as_ensemble(members: Any) -> Ensemble:
    return members if isinstance(members, Ensemble) else Ensemble(members)


@lenient
def predictive(members: Any) -> Distribution:
    """The mixture of `members`: an `Ensemble`, or a distribution with them on its last batch axis.

    >>> float(predictive(dist.Normal(np.array([0.0, 2.0]), 1.0)).variance)
    2.0
    """
    ensemble = as_ensemble(members)
    mixture = Mixture(ensemble.members, ensemble.weights)
    if not mixtures.is_gaussian_mixture(mixture):
        return mixture
    return _kept_precise(mixture, lambda p: _flattened(p, shape=ensemble.batch_shape[:-1]))


@interpreted("shape")
def _flattened(p: Mixture, *, shape: Shape) -> GaussianMixture:
    arrays = mixtures.normal_components(p)
    return unchecked(*(jnp.broadcast_to(a, (*shape, a.shape[-1])) for a in arrays))


def _kept_precise(p: Any, rearrange: Callable[[Any], Distribution]) -> Distribution:
    """`rearrange(p)`, which casts, with a far location taken out meanwhile. `p` may be a list."""
    each = p if isinstance(p, list) else [p]
    if (centre := centring.of(each)) is None:
        return rearrange(p)
    each = [centring.checked(centring.shifted(q, centre)) for q in each]
    return centring.shifted(rearrange(each if isinstance(p, list) else each[0]), -centre)


def _weights(weights: ArrayLike, shape: Shape, axis: int) -> Array:
    # Scaled before the cast, since importance weights may lie beyond float32's range.
    largest = if_known(
        weights, lambda w: np.abs(w).max(initial=0) if type(w) is np.ndarray else 0, 0
    )
    given = as_float(np.divide(weights, largest) if 0 < largest < np.inf else weights)
    axis = axis if given.ndim > 1 else -1
    if given.ndim < -axis or given.shape[axis] != shape[-1]:
        raise ValueError(
            f"weights must have an entry for each of {shape[-1]} members, not shape {given.shape}"
        )
    found, checks = _normalised(given, axis=axis)
    common_shape(members=shape, weights=found.shape)
    ensure(checks)
    return found


@interpreted("axis")
def _normalised(weights: Array, *, axis: int) -> tuple[Array, dict[str, Array]]:
    weights = jnp.moveaxis(weights, axis, -1)
    total = weights.sum(-1, keepdims=True)
    good = (weights >= 0).all(-1, keepdims=True) & jnp.isfinite(total) & (total > 0)
    checks = {"weights must be finite and >= 0, and not all zero in any row": good.all()}
    return jnp.where(good, weights / total, jnp.nan), checks


def _listed(members: Sequence[Any]) -> Distribution:
    each = [as_distribution(p, f"members[{i}]") for i, p in enumerate(members)]
    if not each:
        raise ValueError("members must list at least one distribution")
    shape = common_shape(**{f"members[{i}]": structure.batch_shape(p) for i, p in enumerate(each)})
    traits: dict[str, Callable[[Any], Any]] = {
        "event shape": operator.attrgetter("event_shape"),
        "being discrete": structure.is_discrete,
        "being angles": structure.is_circular,
        "number of classes": structure.classes,
    }
    for what, kind in traits.items():
        if len(kinds := set(map(kind, each))) > 1:
            raise ValueError(f"members must have one support, and differ in {what}: {kinds}")
    return _kept_precise(each, lambda each: _stacked(each, shape=shape))


def _stacked(members: list[Distribution], *, shape: Shape) -> Distribution:
    """One distribution with the members on a last batch axis.

    Those of a family are stacked. Of several families, a member is their mixture with all the
    weight on its own.
    """
    dtype, families = structure.float_type(*members), dict[Any, dict[int, Any]]()
    for index, p in enumerate(members):
        kind: Any = index
        if structure.is_divisible(p):
            p = trees.packed(structure.aligned(p, shape=shape, dtype=dtype))
            kind = jax.tree.structure(p), *(a.shape[len(shape) :] for a in jax.tree.leaves(p))
        families.setdefault(kind, {})[index] = p

    def whole(family: dict[int, Any]) -> Distribution:
        if isinstance(first := next(iter(family.values())), Distribution):
            return Moved(first, (len(members), *shape), 0, len(shape))
        slots = _stack([family.get(i, first) for i in range(len(members))], axis=len(shape))
        return structure.relabelled(slots, (*shape, len(members)))

    stacks = list(map(whole, families.values()))
    if len(stacks) == 1:
        return stacks[0]
    own = [[i in family for family in families.values()] for i in range(len(members))]
    support = Mixture(stacks[0]).support
    if members[0].event_shape and any(p.support is not support for p in members):
        support = constraints.real_vector
    choice = dist.CategoricalProbs(np.asarray(own, dtype), validate_args=False)
    return dist.MixtureGeneral(choice, stacks, support=support, validate_args=False)


@interpreted("axis")
def _stack(packed: list[Any], *, axis: int) -> Distribution:
    return trees.unpacked(
        jax.tree.map(lambda *a: jnp.stack(jnp.broadcast_arrays(*a), axis), *packed)
    )
