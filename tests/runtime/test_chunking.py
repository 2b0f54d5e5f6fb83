"""An accelerator's way of cutting rows, run on the CPU."""

import contextlib

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj
from questjax.runtime import RowSize, chunking, programs

MEMORY = 8 << 30
ACCELERATOR = chunking.for_accelerator(MEMORY)
WIDTH = 2 * stats.norm.isf(0.05)


@contextlib.contextmanager
def transfers(monkeypatch):
    """A list that gains the size of each array that is read from its device within the block."""
    sizes, kind = [], type(jax.numpy.zeros(1))

    def counting(convert):
        def converted(array, *args, **keywords):
            if isinstance(array, kind):
                sizes.append(array.size)
            return convert(array, *args, **keywords)

        return converted

    with monkeypatch.context() as patch:
        patch.setattr(np, "asarray", counting(np.asarray))
        patch.setattr(kind, "_value", property(counting(kind._value.fget)))
        yield sizes


@pytest.mark.quick
def test_chunks_follow_the_batch_in_a_few_sizes_within_the_memory():
    small, large = RowSize(256, 1024), RowSize(256, 1 << 15)
    sizes = {count: ACCELERATOR.size(small, count) for count in np.geomspace(1, 1e7, 99).round()}
    assert len(set(sizes.values())) <= 7 and sizes[1] == 1
    assert all(size < 8 * count for count, size in sizes.items())
    for row in small, large:
        assert ACCELERATOR.size(row, 10**7) * row.most * chunking.CELL_BYTES <= MEMORY / 4


def test_only_a_few_flags_leave_the_device(monkeypatch):
    scale = jax.numpy.linspace(1, 2, 400)
    members = dist.Normal(scale[:, None] * np.array([0, 0.1, 0.3]), scale[:, None])

    def ask():
        return qj.uncertainty(members, measures=["local", "variance"]).local.aleatoric

    with transfers(monkeypatch) as on_host:
        ask()
    with chunking.using(ACCELERATOR):
        ask()
        with transfers(monkeypatch) as sizes:
            got = ask()
    assert_allclose(got, WIDTH * scale, rtol=2e-4)
    assert len(sizes) <= 12 and max(sizes) <= 512
    assert max(on_host) > 512  # So the count would see arrays that were copied.


@pytest.mark.parametrize("p", [dist.Normal(0.0, 1.0), dist.NegativeBinomial2(1e4, 0.05)], ids=type)
def test_a_single_row_takes_little_memory(monkeypatch, p):
    """These counts need so many cells that they are tried twice."""
    wanted = qj.alpha_volume(p, 0.1)
    monkeypatch.setattr(programs, "_programs", used := type(programs._programs)())
    with chunking.using(ACCELERATOR):
        assert_allclose(qj.alpha_volume(p, 0.1), wanted, rtol=1e-4)
    sizes = [program.executable.memory_analysis() for program in used.values()]
    taken = [
        s.argument_size_in_bytes + s.output_size_in_bytes + s.temp_size_in_bytes for s in sizes
    ]
    assert 0 < max(taken) < 4 << 20
