import os

from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Most of the suite's time is compilation, which this nearly halves.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
