import json

import jax
import numpy as np
import pytest

from questjax.models import Bayesian, Experts, Networks, stored

pytestmark = pytest.mark.quick

X, Y = np.random.default_rng(0).normal(size=(2, 40))
MODELS = [Experts(members=np.int64(3)), Networks(), Bayesian(method="svi")]


def made_up_fit(model):
    """Random numbers in the shapes of a fit, which cost no compilation."""
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(lambda key: model.fit(key, X, Y), jax.random.key(0))
    return jax.tree.map(lambda a: rng.uniform(0.5, 1.5, a.shape).astype(a.dtype), shapes)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_fit_survives_json_and_a_file_of_arrays(model, tmp_path):
    fitted = made_up_fit(model)
    np.savez(tmp_path / "fit.npz", allow_pickle=False, **stored.to_arrays(fitted))
    loaded = stored.model_from(json.loads(json.dumps(stored.describe(model))))
    with np.load(tmp_path / "fit.npz") as arrays:
        restored = stored.from_arrays(loaded, arrays)
    assert loaded == model
    jax.tree.map(np.testing.assert_array_equal, restored, fitted)


@pytest.mark.parametrize("value", [None, np.ones((7, 7)), np.array(["text"])])
def test_damaged_arrays_are_refused(value):
    arrays = stored.to_arrays(made_up_fit(Experts())) | {"whitening": value}
    with pytest.raises(ValueError, match="damaged"):
        stored.from_arrays(Experts(), {name: a for name, a in arrays.items() if a is not None})


@pytest.mark.parametrize(
    "description", [None, {"kind": "os"}, {"kind": "experts", "settings": {"depth": 1}}]
)
def test_a_damaged_description_is_refused(description):
    with pytest.raises(ValueError, match="damaged"):
        stored.model_from(description)


def test_a_users_own_model_is_refused():
    with pytest.raises(ValueError, match="not a Mine"):
        stored.describe(type("Mine", (Experts,), {})())
