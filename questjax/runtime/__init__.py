"""How JAX runs the engine: chunks, devices, loop shapes and compilation. No mathematics."""
