import gc
import os
import shutil
import tempfile
from importlib import metadata

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

# Most of the suite's time is compilation, which these options halve. Each has the value for the
# tests, and then XLA's default.
XLA_OPTIONS = {"xla_backend_optimization_level": (1, 3)}
if metadata.version("jaxlib").startswith("0.10."):
    XLA_OPTIONS["xla_cpu_use_fusion_emitters"] = (False, True)
FLAGS = [f"--{name}={str(ours).lower()}" for name, (ours, _) in XLA_OPTIONS.items()]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# JAX's caches make a large heap, which Python would otherwise search for cycles again and again.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    """A run starts with no compiled programs. Its workers and scripts share one folder."""
    if "QUESTJAX_CACHE" not in os.environ:
        folder = os.environ["QUESTJAX_CACHE"] = tempfile.mkdtemp(prefix="questjax-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def xla_defaults():
    """The compiler's options as a user's `jax.jit` has them."""
    return {name: default for name, (_, default) in XLA_OPTIONS.items()}
