"""How many rows go at once, and the one rule of padding."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from questjax.runtime import host

# A CPU's chunk is a whole number of vectors, or else one row, whose loops then run along its cells.
VECTOR = 16
# XLA's arrays start at a multiple of this many bytes.
ALIGNMENT = 64
# Within a program, no time of Python's has to be spread over a chunk, and fewer rows stay in cache.
TRACED_SHARE = 4
# An accelerator's chunk has 1, 8, 64, … rows, so that a few programs serve every batch.
STEP = 8
# A cell with its copies and temporaries takes about this many bytes. A chunk may take this share of
# a device's memory, or of the last number of bytes if the device doesn't tell.
CELL_BYTES, MEMORY_SHARE, USUAL_MEMORY = 128, 1 / 4, 8 << 30
# The paper's ensembles have ten members of up to four components, so those need no padding.
SHORT_LENGTHS = 1, 2, 3, 5, 10, 20, 40


class RowSize(NamedTuple):
    """The cells that a row usually needs, the most that it may, and how often it is asked."""

    usual: int
    most: int
    questions: int = 1


class Chunking(NamedTuple):
    """The most rows in a chunk, and the most cells that they may have."""

    rows: int
    cells: int
    # Whether arrays lie in the host's memory. NumPy then cuts them, and each core takes chunks.
    on_host: bool

    @property
    def xp(self) -> Any:
        """What cuts and joins a plain call's arrays where they lie."""
        return np if self.on_host else jnp

    def joined(self, chunks: Sequence[Any]) -> Any:
        """Equal chunks as one array. The host's is aligned, so that JAX takes it with no copy."""
        if not self.on_host:
            return jnp.concatenate(chunks)
        first, size = chunks[0], len(chunks) * chunks[0].nbytes
        memory = np.empty(size + ALIGNMENT, np.uint8)
        out = memory[-memory.ctypes.data % ALIGNMENT :][:size].view(first.dtype)
        return np.concatenate(chunks, out=out.reshape(len(chunks) * len(first), *first.shape[1:]))

    def size(self, row: RowSize, count: int) -> int:
        """The rows in a chunk, for a batch of `count`."""
        traced = host.is_compiling()
        if self.on_host:
            rows = self.rows // TRACED_SHARE if traced else self.rows
            rows = min(rows, self.cells // (row.most if traced else row.usual))
            return round(rows / VECTOR) * VECTOR or 1
        size, limit = 1, min(self.rows, self.cells // row.most)
        while size < count * row.questions and size * STEP <= limit:
            size *= STEP
        return size


CPU = Chunking(256, 1 << 20, on_host=True)

_chosen: contextvars.ContextVar[Chunking | None] = contextvars.ContextVar("chunking", default=None)


def for_accelerator(memory: int) -> Chunking:
    return Chunking(STEP**6, int(memory * MEMORY_SHARE) // CELL_BYTES, on_host=False)


def current() -> Chunking:
    return _chosen.get() or _of_device(host.default_device())


@contextlib.contextmanager
def using(chunking: Chunking) -> Iterator[None]:
    """Within the block, `chunking` replaces the device's own."""
    token = _chosen.set(chunking)
    try:
        yield
    finally:
        _chosen.reset(token)


@functools.cache
def _of_device(device: Any) -> Chunking:
    if device.platform == "cpu":
        return CPU
    return for_accelerator((device.memory_stats() or {}).get("bytes_limit", USUAL_MEMORY))


def rounded_up(count: int) -> int:
    """The next of 1, 2, 3, 5, 10, 20, 40, 64, 128, 256, …"""
    return next((n for n in SHORT_LENGTHS if n >= count), 1 << (count - 1).bit_length())


def padded_length(count: int, least: int = 1) -> int:
    """The length to give an axis of `count` entries, so that like counts share their programs.

    A program of the user's is compiled for its own shapes anyway, and gets no padding.
    """
    return count if host.is_compiling() else rounded_up(max(count, least))
