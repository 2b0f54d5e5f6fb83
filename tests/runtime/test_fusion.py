"""Fused loops are really compiled as one function, and give the numbers of ordinary ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import Reference

import questjax as qj
from questjax.runtime import fusion, hoisted, internals

MARK = "xla_cpu_small_call"


def compiled(function, *arguments):
    """How many calls XLA kept as one function, and the result. Nothing is traced only once."""
    jax.clear_caches()
    program = jax.jit(lambda *a: function(*a)).lower(*arguments).compile()
    return program.as_text().count(MARK), program(*arguments)


def test_fused_loops_give_the_numbers_of_the_ordinary_compiler(monkeypatch):
    """The rows are too many for XLA to fuse these loops by itself."""
    loc = np.stack([np.zeros(64), np.linspace(2, 40, 64)], -1)
    p = qj.GaussianMixture([0.3, 0.7], loc, [0.1, 1.0])
    fused, fast = compiled(qj.integrated_volume, p)
    monkeypatch.setenv("QUESTJAX_FUSION", "off")
    unfused, ordinary = compiled(qj.integrated_volume, p)
    assert fused > unfused
    assert_allclose(fast, ordinary, rtol=1e-5)
    assert_allclose(fast[0], Reference.of_normals([3, 7], loc[0], [0.1, 1]).integrated(), 2e-4)


def broken(*_, **__):
    raise TypeError("no such attribute")


@pytest.mark.parametrize(
    ("name", "value"), [("METADATA_HOMES", ("jax.gone",)), ("metadata_call", lambda: broken)]
)
def test_a_jax_that_cannot_fuse_loops_gives_the_same_numbers(monkeypatch, name, value):
    def doubled(x):
        return fusion.fused(lambda: jax.lax.while_loop(lambda y: y[0] < 5, lambda y: 2 * y, x))

    def lowered():
        fusion._works.cache_clear()
        return jax.jit(lambda x: doubled(x)).lower(np.ones(2))

    assert MARK in lowered().as_text()
    monkeypatch.setattr(internals, name, value)
    try:
        without = lowered()
    finally:
        fusion._works.cache_clear()
    assert MARK not in without.as_text()
    assert_array_equal(without.compile()(np.ones(2)), [8, 8])


def test_a_densitys_short_sums_can_stay_in_a_fused_loop():
    centres = np.linspace(-1, 1, 6, dtype="float32").reshape(2, 3)

    def density(y, xp):
        gaps = y[..., None, None] - centres
        return xp.square(gaps).sum((-2, -1)) + gaps.max(-1).min(-1)

    y = np.linspace(-2, 2, 4096, dtype="float32")
    like = jax.ShapeDtypeStruct(y.shape, y.dtype)
    constants, remainder = hoisted(lambda y: density(y, jnp), like)
    assert_allclose(remainder(constants, y), density(y, np), rtol=1e-5, atol=1e-6)
    assert fusion._is_supported(jax.make_jaxpr(remainder)(constants, y).jaxpr)
    assert not fusion._is_supported(jax.make_jaxpr(lambda y: density(y, jnp))(y).jaxpr)
