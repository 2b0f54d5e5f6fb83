"""The models that the experiments offer by name, and what each sees of the synthetic data."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from questjax.data.synthetic import expert_features
from questjax.models import Bayesian, Experts, Model, Networks

from common.runs import Run

ModelName = Literal["experts", "networks", "bayesian"]
MODELS: dict[ModelName, Model] = {
    "experts": Experts(),
    "networks": Networks(),
    "bayesian": Bayesian(),
}


def model_named(name: ModelName) -> Model:
    """The model of that name, with its default settings."""
    if name not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, not {name!r}")
    return MODELS[name]


def model_of_run(name: ModelName, run: Run) -> tuple[Model, dict[str, Any]]:
    """The model of that name, and the `model_settings` to record for it.

    A run that is resumed keeps the settings that it began with, whatever the defaults are now.
    """
    model, stored = model_named(name), run.stored_settings()
    settings = stored.get("model_settings") if stored.get("model") == name else None
    if isinstance(settings, dict) and settings.keys() <= vars(model).keys():
        # A run that records no `ramps` was made by networks that had none.
        unrecorded = {"ramps": 0} if name == "networks" else {}
        return type(model)(**unrecorded | settings), settings
    return model, vars(model)


def synthetic_inputs(name: ModelName, x: ArrayLike) -> Array:
    """The paper's features for affine experts, which cannot bend; plain x for the other models."""
    return expert_features(x) if name == "experts" else jnp.asarray(x)[:, None]
