"""The base of our own distributions."""

from numpyro.distributions import Distribution


class Ordered(Distribution):
    """A distribution whose arrays are in the same order in every process.

    NumPyro's order changes with Python's hash seed. So would every compiled program, and JAX's
    persistent cache would seldom find one again.
    """

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        return tuple(sorted(super().gather_pytree_data_fields()))
