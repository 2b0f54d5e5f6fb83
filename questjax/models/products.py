"""Matrix products at full precision. Accelerators would round the factors to 10 bits or fewer."""

from functools import partial

import jax.numpy as jnp

matmul = partial(jnp.matmul, precision="highest")
einsum = partial(jnp.einsum, precision="highest")
