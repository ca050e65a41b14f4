"""File operations that leave the old state or the new one, whenever they are cut short."""

import contextlib
import ctypes
import errno
import hashlib
import os
import shutil
import stat
from pathlib import Path

from hoqst_hpc.errors import RunError
from hoqst_hpc.versions import version_of

PARTIAL = ".partial"

_SPARE_BYTES = 2**30  # of the disk, for the results
_AT_FDCWD = -100
_EXCHANGE = 2  # RENAME_EXCHANGE on Linux, RENAME_SWAP on macOS


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path`. The content is on the disk before the name points to it."""
    try:
        write_partial(path, content).replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            path.with_name(path.name + PARTIAL).unlink()
        raise


def write_partial(path: Path, content: bytes) -> Path:
    """Put `content` on the disk beside `path`, and return where."""
    partial = path.with_name(path.name + PARTIAL)
    with partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    return partial


def write_if_room(path: Path, content: bytes, *, share_of_spare: float = 0.0) -> bool:
    """Write a file that only saves time, and its folder. Tell whether that was done.

    It leaves room on the disk for the results, or takes at most this share of what is left.
    """
    with contextlib.suppress(OSError):
        free = shutil.disk_usage(path.parent.parent).free
        if len(content) < max(free - _SPARE_BYTES, free * share_of_spare):
            path.parent.mkdir(exist_ok=True)
            write_atomically(path, content)
            return True
    return False


def versioned_checksum(*parts: bytes, size: int) -> bytes:
    """Return a checksum that holds for this version of the package only."""
    hasher = hashlib.blake2b(f"{version_of('hoqst-hpc')} ".encode(), digest_size=size)
    for part in parts:
        hasher.update(part)
    return hasher.digest()


def log_folder(store: Path) -> Path:
    """Return where a cluster's jobs for this store write their scripts and logs."""
    return Path(f"{store}.logs")


def read_if_there(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except OSError as error:
        raise_unless_missing(path, error)
        return None


def raise_unless_missing(path: Path, error: OSError) -> None:
    """Only a missing file counts as lost: a server that fails now may answer later."""
    if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
        raise RunError(
            f"cannot read {path}: {error.strerror}. If the file is beyond saving, delete it; "
            "running the study again then restores it."
        ) from None


def remove_tree(folder: Path) -> None:
    """Delete as much as can be, also what is read-only."""
    make_writable(folder)
    shutil.rmtree(folder, ignore_errors=True)


def make_writable(folder: Path) -> None:
    """Let the owner change `folder` and the folders in it."""
    with contextlib.suppress(OSError):
        if stat.S_ISDIR(mode := folder.lstat().st_mode):
            if mode & stat.S_IRWXU != stat.S_IRWXU:
                folder.chmod(mode | stat.S_IRWXU)
            with os.scandir(folder) as entries:
                inner = [Path(entry) for entry in entries if entry.is_dir(follow_symlinks=False)]
            for each in inner:
                make_writable(each)


def sync_folder(folder: Path) -> None:
    """Make the renames done in `folder` survive a crash of the machine."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems cannot sync a folder
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step; return False where the file system cannot."""
    libc = ctypes.CDLL(None)
    one, other = os.fsencode(first), os.fsencode(second)
    if hasattr(libc, "renameat2"):
        return libc.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(one, other, _EXCHANGE) == 0
