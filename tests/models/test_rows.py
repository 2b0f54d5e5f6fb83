import jax
import numpy as np
import pytest

from questjax.models import Bayesian, Experts, Networks

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(2, 1100, 2))


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(
    ("model", "y"),
    [(Experts(), Y[:, 0]), (Bayesian(), Y[:, 0]), (Networks(), Y[:, 0]), (Networks(), Y)],
    ids=["experts", "bayesian", "networks", "joint"],
)
def test_members_of_any_number_of_rows_need_no_new_program(model, y, compilations):
    # Random numbers in the shapes of a fit cost no training.
    shapes = jax.eval_shape(lambda key: model.fit(key, X, y), jax.random.key(0))
    fitted = jax.tree.map(lambda a: RANDOM.uniform(0.1, 0.5, a.shape).astype(a.dtype), shapes)
    whole = jax.jit(lambda x: fitted.members(x))(X)
    fitted.members(X[:5])
    assert compilations
    compilations.clear()
    for rows in (1, 512, 1100):
        members = fitted.members(X[:rows])
        assert members.batch_shape == (rows, whole.batch_shape[1])
        for got, expected in zip(*map(jax.tree.leaves, (members, whole)), strict=True):
            np.testing.assert_allclose(got, np.asarray(expected)[:rows], rtol=1e-3, atol=1e-5)
    assert not compilations
    assert fitted.members(X[:0]).batch_shape == (0, whole.batch_shape[1])


@pytest.mark.parametrize("model", [Experts(), Networks()], ids=["experts", "networks"])
def test_a_few_more_rows_need_no_new_fit(model, compilations):
    key, y = jax.random.key(0), Y if isinstance(model, Networks) else Y[:, 0]
    model.fit(key, X, y)
    compilations.clear()
    model.fit(key, X[:1077], y[:1077], np.arange(1077) < 300)
    assert not compilations
