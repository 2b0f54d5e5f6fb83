"""The `questjax` command.

`parser` declares each subcommand, and the module of the same name has its `run`. That module is
imported only when it is needed, so that `--help` waits for none of the libraries for tables.
"""

import importlib
import io
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from questjax.cli.parser import parse

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on these `arguments`, or on the process's own. Bad input ends in one line."""
    options = parse(arguments)
    # The notes quote the user's text, which the terminal's encoding may lack.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _reporting(quiet=options.quiet):
            importlib.import_module(f"questjax.cli.{options.command}").run(options)
    except ModuleNotFoundError as error:
        raise SystemExit(f"error: {error}: pip install 'questjax[tables]'") from None
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit("Stopped.") from None


@contextmanager
def _reporting(*, quiet: bool) -> Iterator[None]:
    """Show progress, and each warning once as a plain line, on the error stream."""
    log, handler, shown = logging.getLogger("questjax"), logging.StreamHandler(), set()
    level = log.level

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            print(f"warning: {message}", file=sys.stderr)
        shown.add(str(message))

    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
