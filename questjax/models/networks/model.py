"""A deep ensemble of mixture density networks, whose size follows the table's."""

import math
import numbers
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution

from questjax.models.inputs import TrainingSet, prepare
from questjax.models.networks.held_out import HELD_OUT_PARTS
from questjax.models.networks.link import fit_link
from questjax.models.networks.network import Link, Weights, initial_weights, mixture
from questjax.models.networks.ramps import MAX_PER_COLUMN, Ramps, place_ramps
from questjax.models.networks.training import train
from questjax.models.networks.warp import Candidates, Warp, candidate_warps
from questjax.models.rows import members_at, room_for
from questjax.models.units import Split, Units
from questjax.runtime import lenient, stage

MIN_ROWS = 2 * HELD_OUT_PARTS
# Regions are measured in up to three dimensions.
MAX_OUTCOMES = 3
# Up to so many rows: the width, the most steps, and the components for one outcome and for several.
# The last line is as large as two cores train in about two minutes.
SIZES = {
    2048: (32, 6000, 4, 8),
    4096: (48, 6000, 4, 10),
    16384: (64, 8000, 5, 10),
    math.inf: (96, 10000, 5, 16),
}
# A region's cost grows with members times components. Shapes in the plane gain more from
# components, and five members are the fewest whose parameters span a volume for three outcomes.
MEMBERS, JOINT_MEMBERS = 10, 5
# Adam moves each weight by about the learning rate, so a unit that sums more terms needs a lower
# one. It is LEARNING_RATE up to this many inputs and this width, and falls as the square root.
LEARNING_RATE, FEW_INPUTS, NARROW = 0.02, 10, 32
# This many ramps take about as long as the rest of a network.
MAX_RAMPS = 128
# New rows pass the hidden layers, which are many times larger than the result, this many at a time.
BLOCK = 512


class FittedNetworks(NamedTuple):
    """What `Networks.fit` returns."""

    units: Units
    input_warp: Warp
    ramps: Ramps
    link: Link
    y_range: Float[Array, "2 outcome"]  # the lowest and highest standardised y
    weights: Weights  # with a first axis of members
    widening: Float[Array, ""]  # the factor on every scale; far above 1 if the rows were too few
    converged: Bool[Array, ""]  # whether the held-out rows ended training, not `max_steps`
    steps: Int[Array, ""]  # how many were taken

    @lenient
    def members(self, x: ArrayLike) -> Distribution:
        """Each member's conditional density of y at each row of x: batch shape (rows, member).

        A `GaussianMixture` for one outcome, and a mixture of multivariate normals for several.
        """
        return members_at(_members, self, self.units.checked(x))


@dataclass(frozen=True, kw_only=True)
class Networks:
    """An ensemble of networks that each map x to a mixture of normals. It needs no features.

    Each of the `members` has two hidden layers of `width` units and mixes `components` normals.
    Beside the inputs it sees up to `ramps` broken-line features of single inputs. Adam trains them
    at `learning_rate` until held-out rows stop gaining, or for `max_steps`. A setting that is None
    follows the size of the table.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(1000, 4))
    >>> fitted = Networks().fit(jax.random.key(0), x, rng.normal(np.abs(x[:, 0]), 0.1))
    >>> members = fitted.members([[-1.5, 0, 0, 0], [1.0, 0, 0, 0]])
    >>> members.batch_shape, bool(fitted.converged)
    ((2, 10), True)
    >>> [round(float(mean), 1) for mean in members.mean.mean(-1)]
    [1.5, 1.0]
    """

    members: int | None = None
    components: int | None = None
    width: int | None = None
    learning_rate: float | None = None
    max_steps: int | None = None
    ramps: int | None = None

    def __post_init__(self) -> None:
        least = {"members": 1, "components": 1, "width": 1, "max_steps": 1, "ramps": 0}
        for name, low in least.items():
            value = getattr(self, name)
            if value is not None and (not isinstance(value, numbers.Integral) or value < low):
                raise ValueError(f"{name} must be a whole number of at least {low}, not {value!r}")
        if self.learning_rate is not None and not 0 < self.learning_rate < math.inf:
            raise ValueError(f"learning_rate must be positive, not {self.learning_rate!r}")

    @lenient
    def fit(
        self,
        key: Array,
        x: ArrayLike,
        y: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> FittedNetworks:
        """Learn from the rows that `mask` marks, or from all. No other row has any influence.

        `y` has shape (rows,), or (rows, 2) or (rows, 3) for several outcomes. Rows with the same
        whole number in `groups` are held out together, so that training stops when it no longer
        helps with new groups.
        """
        # A step costs the same however many rows there are, so padding is all but free.
        room = partial(room_for, least=int(min(SIZES)), per_doubling=1)
        data, units = prepare(
            x, y, mask, groups, min_rows=MIN_ROWS, max_outcomes=MAX_OUTCOMES, room=room
        )
        return _fit(key, data, units, **_settings(self, data))


def _settings(model: Networks, data: TrainingSet) -> dict[str, Any]:
    """The model's settings, with those that it leaves open chosen for a table of this shape."""
    (rows, inputs), joint = data.x.shape, data.y.ndim == 2
    width, max_steps, components, joint_components = SIZES[
        min(most for most in SIZES if rows <= most)
    ]
    terms = max(1, inputs / FEW_INPUTS, (model.width or width) / NARROW)
    chosen = {
        "members": JOINT_MEMBERS if joint else MEMBERS,
        "components": joint_components if joint else components,
        "width": width,
        "learning_rate": LEARNING_RATE / math.sqrt(terms),
        "max_steps": max_steps,
        # With one input, every unit of the first layer already bends along it alone.
        "ramps": min(MAX_PER_COLUMN * inputs, MAX_RAMPS) if inputs > 1 else 0,
    }
    given = {field.name: getattr(model, field.name) for field in fields(Networks)}
    return chosen | {name: np.asarray(v).item() for name, v in given.items() if v is not None}


@stage("members", "components", "width", "learning_rate", "max_steps", "ramps")
def _fit(
    key: Array,
    data: TrainingSet,
    units: Units,
    *,
    components: int,
    width: int,
    ramps: int,
    **schedule: Any,
) -> FittedNetworks:
    inputs = data.x.shape[1]
    # One call for the inputs and the outcomes compiles once.
    columns = jnp.column_stack([data.x, data.y])
    candidates = jax.vmap(candidate_warps, (1, None))(columns, data.mask)
    input_warp = jax.vmap(Candidates.best)(jax.tree.map(lambda each: each[:inputs], candidates))
    data = data._replace(x=jax.vmap(input_warp.forward)(data.x), y=columns[:, inputs:])
    placed = place_ramps(data.x, data.mask, evidence := data.evidence(), ramps)
    blur_key, training_key = jax.random.split(key)
    y, link = fit_link(blur_key, data, placed, jax.tree.map(lambda each: each[inputs:], candidates))
    data = data._replace(y=y)

    start = partial(
        initial_weights,
        x=data.x,
        outcomes=y.shape[1],
        ramps=ramps,
        width=width,
        components=components,
    )
    best, converged, steps = train(training_key, start, data, evidence, placed, link, **schedule)
    # Mixing the members widens the predictive too, and does about half of what one member needs.
    widening = jnp.sqrt(best.widening)
    converged &= jnp.isfinite(best.loss * units.y.spread).all()
    # Rows outside the mask hold the mean, which lies within the range.
    y_range = jnp.stack([y.min(0), y.max(0)])
    return FittedNetworks(
        units, input_warp, placed, link, y_range, best.weights, widening, converged, steps
    )


@stage()
def _members(fitted: FittedNetworks, x: Split) -> Distribution:
    low, high = fitted.y_range[:, None]
    span = high - low

    def member(weights: Weights, x: Array) -> tuple[Array, Array, Array]:
        p = mixture(weights, fitted.ramps, fitted.link, fitted.input_warp.forward(x)[None])
        # The link can be exponential, and would turn a mistyped input into an astronomical y.
        # So past the training range locations level off, and no outcome's standard deviation is
        # wider than that range.
        loc = p.loc[..., 0].T
        inside = jnp.clip(loc, low, high)
        loc = inside + span * jnp.arcsinh((loc - inside) / span)
        scale = jnp.minimum(fitted.widening * p.scale, span.T[..., None])
        tril = jnp.moveaxis(p._replace(scale=scale).scale_tril()[..., 0], -1, 0)
        tril /= jnp.maximum(jnp.linalg.norm(tril, axis=-1) / span, 1)[..., None]
        return jnp.exp(p.log_weights[:, 0]), loc, tril

    row = partial(jax.vmap(member, (0, None)), fitted.weights)
    weights, loc, tril = jax.lax.map(row, fitted.units.standardised(x), batch_size=BLOCK)
    if fitted.units.y.spread.ndim:
        return fitted.units.joint_mixture(weights, loc, tril)
    return fitted.units.mixture(weights, loc[..., 0], tril[..., 0, 0])
