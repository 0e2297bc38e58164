"""The lock on a folder, which the operating system releases if the process dies."""

import contextlib
import errno
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock

from jdtfl.system.messages import note

# How network and cloud drives say that they lack a feature.
UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


def _can_lock(folder: Path) -> bool:
    """Return whether the folder's drive supports `flock`.

    Without it, filelock would fall back to a marker file, which stays behind after a kill.
    """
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
    """Hold the folder's lock. On a drive without locks, give a note and go on.

    Raises:
        filelock.Timeout: If another process holds the lock, and `wait` is false.
    """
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
