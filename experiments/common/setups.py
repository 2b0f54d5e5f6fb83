"""The models that the experiments offer by name, and how a study runs over its data sets."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from tqdm import tqdm

from questjax.data.synthetic import expert_features
from questjax.models import Bayesian, Experts, Model, Networks
from questjax.runs import Run

ModelName = Literal["experts", "networks", "bayesian"]
MODELS: dict[ModelName, Model] = {
    "experts": Experts(),
    "networks": Networks(),
    "bayesian": Bayesian(),
}
# Small calls use one core each, and more threads would raise the peak of memory. NumPyro traces
# models on one stack for all threads.
THREADS = {"experts": 2, "networks": 2, "bayesian": 1}

# Arrays with the seeds on their first axis, named `data set/label`.
Results = dict[str, np.ndarray]


def model_of_run(name: ModelName, run: Run) -> tuple[Model, dict[str, Any]]:
    """The model of that name, and the settings to record for it.

    A run that is resumed keeps the settings that it began with, whatever the defaults are now.
    """
    model, stored = MODELS[name], run.stored_settings()
    settings = stored.get("model_settings") if stored.get("model") == name else None
    if isinstance(settings, dict) and settings.keys() <= vars(model).keys():
        # A run that records no `ramps` was made by networks that had none.
        unrecorded = {"ramps": 0} if name == "networks" else {}
        return type(model)(**unrecorded | settings), {"model": name, "model_settings": settings}
    return model, {"model": name, "model_settings": vars(model)}


def synthetic_inputs(name: ModelName, x: ArrayLike) -> Array:
    """The paper's features for affine experts, which cannot bend; plain x for the other models."""
    return expert_features(x) if name == "experts" else jnp.asarray(x)[:, None]


def run_datasets(
    run: Run,
    settings: Mapping[str, Any],
    names: Sequence[str],
    work: Callable[[int, str], Mapping[str, Any]],
    threads: int = 1,
) -> Results:
    """`work(seed, name)` for all seeds and names. The script ends if other jobs are not done."""
    if not names:
        raise ValueError("name at least one data set")

    def compute(seed: int) -> dict[str, Any]:
        with ThreadPoolExecutor(threads) as pool:
            task = partial(work, seed)
            found = zip(
                names, pool.map(task, names) if threads > 1 else map(task, names), strict=True
            )
            return {f"{name}/{label}": a for name, arrays in found for label, a in arrays.items()}

    if (results := run.complete(settings, compute, progress=partial(tqdm, unit="seed"))) is None:
        print("This job's seeds are done. The summary follows when those of the other jobs are in.")
        raise SystemExit(0)
    return results
