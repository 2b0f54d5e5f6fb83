"""Other libraries' distributions as NumPyro's."""

from typing import Any

from numpyro.distributions import Distribution


def as_distribution(p: Any, name: str) -> Distribution:
    """`p` as a NumPyro distribution, or an error that calls it `name`."""
    if isinstance(p, Distribution):
        return p
    raise ValueError(f"{name} must be a NumPyro distribution, not {type(p).__name__}")
