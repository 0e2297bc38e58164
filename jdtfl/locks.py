"""A folder's lock, which the system frees if the process dies."""

import contextlib
import errno
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from jdtfl.settings.notes import note

# How network and cloud drives say that they lack a feature.
UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


def _can_lock(folder: Path) -> bool:
    """Where it cannot, filelock would fall back to a marker file, which outlives a kill."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".lock-") as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            return False
    return True


@contextlib.contextmanager
def locked(folder: Path, wait: bool) -> Iterator[None]:
    """Raises `filelock.Timeout` if another process has it. A drive without locks goes without."""
    if not _can_lock(folder):
        note(f"the drive of {folder} has no locks: start only one run at a time there")
        yield
        return
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        if not wait:
            raise
        note(f"waiting for another process that is writing to {folder}")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
