"""The training and test rows that a seed has of a synthetic process."""

from typing import Literal, get_args

import jax
import numpy as np

from questjax.data import synthetic

from common.setups import ModelName, synthetic_inputs
from common.tables import Data

TRAIN_ROWS, TEST_ROWS = 1000, 500

# A data set's place in this list is part of its seeds, so a new one goes last.
Dataset = Literal["gaussian", "skewed", "bimodal", "bimodal_2d"]
DATASETS = get_args(Dataset)


def synthetic_split(seed: int, process: str, model: ModelName) -> tuple[jax.Array, Data, Data]:
    """The key for a fit, and the training and test rows. Their first input is x itself."""
    key = jax.random.fold_in(jax.random.key(seed), DATASETS.index(process))
    data_key, fit_key = jax.random.split(key)
    x, y = map(np.asarray, synthetic.sample(data_key, process, TRAIN_ROWS + TEST_ROWS))
    x = np.asarray(synthetic_inputs(model, x))
    return fit_key, Data(x[:TRAIN_ROWS], y[:TRAIN_ROWS]), Data(x[TRAIN_ROWS:], y[TRAIN_ROWS:])
