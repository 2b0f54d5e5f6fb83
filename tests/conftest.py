import gc
import os
import shutil
import tempfile

import jax
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

# JAX's caches make a large heap, which Python would otherwise search for cycles again and again.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    """A run starts with no compiled programs. Its workers and scripts share one folder."""
    if "QUESTJAX_CACHE" not in os.environ:
        folder = os.environ["QUESTJAX_CACHE"] = tempfile.mkdtemp(prefix="questjax-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture(autouse=True)
def strict_promotion(request):
    """Quick tests run as a careful user's code does, with no silent change of rank or type."""
    if not request.node.get_closest_marker("quick"):
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
