"""The folder of compiled programs. Whatever goes wrong with it costs only a compilation.

An entry is code that will be run, so it is read only if nobody else can have written it.
"""

import contextlib
import hashlib
import os
import time
import warnings
from pathlib import Path

import platformdirs

from questjax.runtime.files import UNFINISHED, replacing

VARIABLE = "QUESTJAX_CACHE"
SUFFIX = ".program"
# Bytes. A program takes 0.05 to 2 MB, and those unused for longest make room.
LARGEST_SIZE = 512 << 20
# Seconds after which an unfinished entry was left by a process that died.
ABANDONED = 3600
WRITABLE_BY_OTHERS = 0o022


def folder() -> Path | None:
    """Where programs are kept, or None if they aren't."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in ("0", "off"):
        return None
    try:
        path = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("questjax")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except (OSError, RuntimeError):
        return None
    warnings.warn(
        f"others can write to {path}, so compiled programs are not kept there: make it yours "
        f"alone (chmod 700), or set {VARIABLE} to another folder or to off",
        stacklevel=1,
    )
    return None


def read(name: str) -> bytes | None:
    """What was written under `name`, if it is all there."""
    if (home := folder()) is None:
        return None
    path = home / (name + SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(name, content) else None


def write(name: str, content: bytes) -> None:
    """Keep `content`, if the disk allows. A reader sees all of an entry or none."""
    if (home := folder()) is None or len(content) > LARGEST_SIZE:
        return
    with contextlib.suppress(OSError):
        path = home / (name + SUFFIX)
        path.unlink(missing_ok=True)  # It is damaged, or its permissions are.
        with replacing(path, 0o600) as draft:
            draft.write_bytes(_checksum(name, content) + content)
        _evict(home)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such bits, and keeps a user's folders private.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & WRITABLE_BY_OTHERS


def _evict(home: Path) -> None:
    entries = []
    for entry in os.scandir(home):
        with contextlib.suppress(OSError):  # Another process may have removed it.
            status = entry.stat()
            if not entry.name.endswith(SUFFIX):
                continue
            if not entry.name.startswith(UNFINISHED):
                entries.append((status.st_mtime, status.st_size, entry.path))
            elif time.time() - status.st_mtime > ABANDONED:
                os.unlink(entry.path)
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > LARGEST_SIZE:
            Path(path).unlink(missing_ok=True)
