"""What a plain call compiles, and that neither padding nor threads change a result."""

import threading
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import compilations
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import questjax as qj
from questjax.runtime import dry_run, interpreted, stage
from questjax.runtime.hoisting import hoisted


def ensemble(*shape):
    rng = np.random.default_rng(0)
    return qj.GaussianMixture([1, 2], rng.normal([-2, 2], 0.2, (*shape, 2)), 0.5)


@pytest.mark.quick
def test_a_new_shape_compiles_nothing():
    def ask(rows, members, alpha):
        p = qj.predictive(ensemble(*rows, members))
        y = np.zeros((len(alpha), *[1] * len(rows)))
        found = qj.hdr(p, alpha), qj.hdr_level(p, y), qj.mode(p), qj.integrated_volume(p)
        return found, qj.uncertainty(ensemble(*rows, members), alpha=alpha)

    ask((4,), 10, [0.1])
    with compilations() as names:
        ask((), 7, [0.1, 0.5, 0.9])
        ask((3, 101), 6, [0.2, 0.3])
    assert not names


def test_a_new_family_compiles_only_its_cells():
    qj.hdr(dist.Normal(), 0.1)

    class Fresh(dist.Logistic): ...

    p = Fresh(np.zeros(3))
    with compilations() as names:
        assert_allclose(qj.hdr(p, 0.5).volume, 2 * np.log(3), rtol=1e-4)
    # The first compilation in a process also tries whether loops can be fused.
    (name,) = [name for name in names if name != "jit(doubled)"]
    assert "_partition" in name


def test_a_row_does_not_depend_on_the_others():
    members = ensemble(300, 7)
    some = qj.GaussianMixture(
        *(np.asarray(a)[290:293] for a in (members.weights, members.loc, members.scale))
    )
    for among, alone in zip(
        *map(jax.tree.leaves, map(qj.uncertainty, (members, some))), strict=True
    ):
        assert_allclose(np.asarray(among)[290:293], alone, rtol=1e-6)


def test_padded_members_give_what_a_traced_call_does_with_none():
    members = dist.Logistic(*np.random.default_rng(0).lognormal(0, 0.2, (2, 3, 7)))
    plain, traced = qj.uncertainty(members), jax.jit(qj.uncertainty)(members)
    chex.assert_trees_all_close(plain, traced, rtol=1e-4, atol=2e-6)


def test_a_function_is_traced_once_for_each_kind_of_argument():
    @stage("power")
    @chex.assert_max_traces(2)
    def raised(p, *, power):
        return dist.Normal(p.loc**power, p.scale)

    for loc, power in [(2.0, 2), (3.0, 2), (3.0, 3), (2.0, 3)]:
        found = raised(dist.Normal(np.float32(loc), np.float32(5)), power=power)
        assert (found.loc, found.scale) == (loc**power, 5)


def test_a_dry_run_hides_no_fault_and_leaks_no_zeros():
    doubled = stage()(lambda x: 2 * x)

    def work():
        if not np.asarray(result := doubled(np.ones(2))).all():
            raise ZeroDivisionError
        return result

    assert_array_equal(dry_run.ahead_of(work), [2, 2])
    with pytest.raises(IndexError):
        dry_run.ahead_of(lambda: np.asarray(doubled(np.ones(3)))[5])


def test_threads_keep_the_callers_precision():
    scale = np.linspace(1, 2, 600)
    with jax.enable_x64(True):
        got = qj.alpha_volume(dist.Normal(0.0, scale), 0.1, resolution=4)
    assert_allclose(np.asarray(got), 2 * scale * stats.norm.isf(0.05), rtol=5e-7)


def test_plain_calls_work_under_debug_nans():
    with jax.debug_nans(True):
        ends = qj.hdr(dist.Normal(), 0.05).intervals
        total = qj.uncertainty(ensemble(2, 10)).local.total
    assert_allclose(np.asarray(ends)[:2], [[-1.95996, 1.95996], [np.nan] * 2], atol=1e-4)
    assert np.isfinite(total).all()


def test_a_constant_is_computed_once():
    shape = jnp.array([0.5, 3.0])
    like = jax.ShapeDtypeStruct((2,), "float32")
    constants, remainder = hoisted(lambda y: jax.scipy.stats.gamma.logpdf(y, shape), like)
    y = np.linspace(1, 2, 6).reshape(3, 2)
    assert_allclose(remainder(constants, y), stats.gamma.logpdf(y, shape), rtol=1e-5)
    constants, remainder = hoisted(lambda y: y - jax.lax.lgamma(shape), like)
    assert "lgamma" not in str(jax.make_jaxpr(remainder)(constants, y))


@pytest.mark.quick
def test_an_interpreted_stage_gives_what_xla_does_and_compiles_nothing():
    def work(x, index):
        picked = jnp.take_along_axis(jnp.sort(x, 0), index, 1)
        padded = jnp.pad(jnp.cumsum(picked, 1)[::-1], [(0, 1), (2, 0)], constant_values=-1)
        return jnp.where(padded > 0, jnp.log1p(padded), jnp.round(padded)).T, x.argmax(0) // 2

    rng = np.random.default_rng(0)
    given = rng.normal(size=(4, 5)).astype("float32"), rng.integers(5, size=(4, 3), dtype="int32")
    with compilations() as names:
        got = interpreted()(work)(*given)
    assert not names
    chex.assert_trees_all_close(got, jax.jit(work)(*given), rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.disable_jit, jax.debug_infs])
def test_jaxs_debugging_modes_leave_the_engine_alone(mode):
    p = dist.Normal(np.float32(0), np.float32(2))
    with mode(True):
        got = qj.alpha_volume(p, 0.1), qj.total_uncertainty(p, p, 0.1)
    assert_allclose(got, 4 * stats.norm.isf(0.05), rtol=2e-4)


def test_programs_that_call_back_run_one_at_a_time():
    meeting, met = threading.Barrier(2), []

    def on_host(x):
        try:
            met.append(meeting.wait(timeout=1))
        except threading.BrokenBarrierError:
            meeting.reset()
        return 2 * np.asarray(x)

    @stage()
    def doubled(x):
        return jax.pure_callback(on_host, x, x)

    inputs = np.arange(6, dtype="float32").reshape(3, 2)
    first = doubled(inputs[0])  # It compiles, so that the other two start together.
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal([first, *pool.map(doubled, inputs[1:])], 2 * inputs)
    assert not met
