"""Writing a file so that a reader sees all of it or none."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

# The name of a file that is still being written starts with this.
UNFINISHED = ".unfinished-"


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], mode: int = 0o666) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` unless the block raises.

    It has the same suffix, and from the start the permissions of the file that it replaces. A new
    file gets `mode`, less the umask. A symbolic link is followed.
    """
    target = Path(path).resolve()
    draft = target.with_name(UNFINISHED + secrets.token_hex(8) + Path(path).suffix)
    kept = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    draft.touch(mode if kept is None else kept | stat.S_IWUSR, exist_ok=False)
    try:
        yield draft
        if kept is not None:
            draft.chmod(kept)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
