"""Rows shared between devices, and between processes on loopback, get one device's numbers."""

import socket
import subprocess
import sys

PRELUDE = """
import sys
import jax, numpy as np, numpyro.distributions as dist
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from scipy import stats
jax.config.update("jax_num_cpu_devices", 2)
import questjax as qj
COLLECTIVES = "all-gather", "all-reduce", "all-to-all", "collective-permute"
def wanted(scale):
    return 2 * scale * stats.norm.isf(0.05)
"""

ONE_PROCESS = """
scale = np.linspace(1, 2, 134, dtype="float32")
alone = jax.jit(qj.alpha_volume)(dist.Normal(0.0, scale[:133]), 0.1)
np.testing.assert_allclose(alone, wanted(scale[:133]), rtol=1e-4)
with jax.set_mesh(jax.make_mesh((2,), ("rows",))):
    uneven = qj.alpha_volume(dist.Normal(0.0, scale[:133]), 0.1)
assert len(uneven.devices()) == 2
np.testing.assert_allclose(uneven, alone, rtol=1e-6)

for kind in AxisType.Auto, AxisType.Explicit:
    rows = NamedSharding(jax.make_mesh((2,), ("rows",), (kind,)), P("rows"))
    members = jax.device_put(dist.Normal(np.outer(scale, [0, 0.1]), np.outer(scale, [1, 1])), rows)
    run = jax.jit(lambda members: qj.uncertainty(members).local.aleatoric).lower(members).compile()
    assert not any(name in run.as_text() for name in COLLECTIVES)
    got = run(members)
    assert got.sharding.is_equivalent_to(rows, 1)
    np.testing.assert_allclose(got, wanted(scale), rtol=2e-4)
"""

TWO_PROCESSES = """
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
rows = NamedSharding(jax.make_mesh((4,), ("rows",)), P("rows"))
scale = np.linspace(1, 2, 40, dtype="float32")
shared = jax.make_array_from_callback(scale.shape, rows, lambda index: scale[index])
got = jax.jit(lambda scale: qj.alpha_volume(dist.Normal(0.0, scale), 0.1))(shared)
assert [shard.data.shape for shard in got.addressable_shards] == [(10,), (10,)]
for shard in got.addressable_shards:
    np.testing.assert_allclose(shard.data, wanted(scale[shard.index]), rtol=1e-4)
"""


def finish(*scripts):
    jobs = [
        subprocess.Popen(
            [sys.executable, "-c", PRELUDE + code, *args], stderr=subprocess.PIPE, text=True
        )
        for code, *args in scripts
    ]
    try:
        errors = [job.communicate(timeout=400)[1] for job in jobs]
    finally:
        for job in jobs:
            job.kill()
    assert [job.returncode for job in jobs] == [0] * len(jobs), "\n".join(errors)


def test_several_devices():
    finish([ONE_PROCESS])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    finish([TWO_PROCESSES, port, "0"], [TWO_PROCESSES, port, "1"])
