"""Models as JSON and their fits as named arrays, so that a file can hold them and no code.

An array's name is the path of fields that leads to it, such as `units.x.origin`. Saved files hold
these names: renaming a field of a fit needs a migration here.
"""

import typing
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from questjax.models.bayesian.model import Bayesian, FittedBayesian
from questjax.models.experts.model import Experts, FittedExperts
from questjax.models.inputs import Fitted, Model
from questjax.models.networks.model import FittedNetworks, Networks

_MODELS: dict[str, type] = {"experts": Experts, "networks": Networks, "bayesian": Bayesian}
_FITS: dict[type, type] = {
    Experts: FittedExperts,
    Networks: FittedNetworks,
    Bayesian: FittedBayesian,
}


def describe(model: Model) -> dict[str, Any]:
    """The kind of `model` and its settings, as JSON's types.

    >>> model_from(describe(Experts(members=3))) == Experts(members=3)
    True
    """
    for kind, known in _MODELS.items():
        if type(model) is known:
            settings = {name: np.asarray(value).item() for name, value in vars(model).items()}
            return {"kind": kind, "settings": settings}
    raise ValueError(
        f"only Experts, Networks and Bayesian can be saved, not a {type(model).__name__}"
    )


def model_from(description: Any) -> Model:
    """The model that `describe` described."""
    try:
        return _MODELS[description["kind"]](**description["settings"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"the model's description is damaged: {error!r}") from None


def to_arrays(fitted: Fitted) -> dict[str, np.ndarray]:
    """Every array of a fit, by name."""
    if type(fitted) not in _FITS.values():
        raise ValueError(f"a {type(fitted).__name__} is not the fit of a model that can be saved")
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(fitted)
    }


def from_arrays(model: Model, arrays: Mapping[str, np.ndarray]) -> Fitted:
    """The fit of `model` that `to_arrays` took apart."""
    try:
        fitted = _assemble(_FITS[type(model)], (), arrays)
        # Tracing one row shows whether the shapes belong together, and computes nothing.
        spread = fitted.units.x.spread
        row = jax.ShapeDtypeStruct((1, *spread.shape), spread.dtype)
        jax.eval_shape(lambda x: fitted.members(x).mean, row)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise ValueError(f"the fit's arrays are damaged: {error!r}".splitlines()[0]) from None
    return fitted


def _assemble(kind: Any, path: tuple[str, ...], arrays: Mapping[str, np.ndarray]) -> Any:
    """The value of type `kind` at `path`. Only our own annotations say which classes are built."""
    if typing.get_origin(kind) is tuple:
        parts = enumerate(typing.get_args(kind))
        return tuple(_assemble(part, (*path, str(place)), arrays) for place, part in parts)
    if hasattr(kind, "_fields"):
        fields = kind.__annotations__.items()
        return kind(*(_assemble(part, (*path, name), arrays) for name, part in fields))
    return jax.device_put(arrays[".".join(path)])
