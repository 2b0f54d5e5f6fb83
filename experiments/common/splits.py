"""The data and the fit that a seed has in selective prediction."""

from typing import Literal, NamedTuple, get_args

import jax
import numpy as np

from questjax.data import synthetic
from questjax.models import Fitted, Model

from common.setups import ModelName, synthetic_inputs

TRAIN_ROWS, TEST_ROWS = 1000, 500

# A data set's place in this list is part of its seeds, so a new one goes last.
Dataset = Literal["gaussian", "skewed", "bimodal", "bimodal_2d"]
DATASETS = get_args(Dataset)


class Rows(NamedTuple):
    """Rows of a synthetic process, with the `inputs` that the model sees in place of `x`."""

    x: np.ndarray
    inputs: np.ndarray
    y: np.ndarray


def fit_split(seed: int, process: str, name: ModelName, model: Model) -> tuple[Rows, Rows, Fitted]:
    """The training rows, the test rows, and the `model` of that `name` fitted to the former."""
    key = jax.random.fold_in(jax.random.key(seed), DATASETS.index(process))
    data_key, fit_key = jax.random.split(key)
    x, y = map(np.asarray, synthetic.sample(data_key, process, TRAIN_ROWS + TEST_ROWS))
    columns = x, np.asarray(synthetic_inputs(name, x)), y
    train = Rows(*(column[:TRAIN_ROWS] for column in columns))
    test = Rows(*(column[TRAIN_ROWS:] for column in columns))
    return train, test, model.fit(fit_key, train.inputs, train.y)
