"""How a script ends when it can't go on: with one line and a non-zero status."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def plain_errors(*, resumes: bool = False) -> Iterator[None]:
    """Turn bad input, a failed read or write, or Ctrl-C into a message with no traceback."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        kept = " The finished seeds are kept, and the same command resumes." if resumes else ""
        raise SystemExit(f"Stopped.{kept}") from None
