"""Counting what XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each program compiled within the block."""
    names = []

    def listen(event, _, fun_name="", **__):
        if "backend_compile" in event:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
