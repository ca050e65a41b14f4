"""What is at a path that holds no store, and what to tell the user."""

from pathlib import Path

from hoqst_hpc.errors import InputError
from hoqst_hpc.store.checked_files import Files
from hoqst_hpc.store.files import log_folder
from hoqst_hpc.store.layout import BOOKKEEPING
from hoqst_hpc.store.metadata import CONSOLIDATED, read_documents


def has_remains(path: Path) -> bool:
    """Whether `path` has most folders of a store, but no metadata to read them by."""
    folders = sum((path / name).is_dir() for name in BOOKKEEPING)
    return folders > 2 and not (path / "zarr.json").exists() and not read_documents(Files(path))


def is_purged(path: Path) -> bool:
    """Whether a store has lost every file, as after a purge that leaves folders standing."""
    return has_remains(path) and all(e.is_dir() and not e.is_symlink() for e in path.rglob("*"))


def no_store(path: Path) -> InputError:
    if has_remains(path):
        return InputError(
            f"{path} is damaged beyond repair: {CONSOLIDATED} and the other copies of its metadata "
            "are missing or unreadable. Restore it from a backup, or delete it and run again."
        )
    if not path.exists() and (logs := log_folder(path)).is_dir():
        return InputError(
            f"{path} does not exist yet. A submitted job may still be waiting in the queue; if it "
            f"has ended, its log in {logs} says why."
        )
    problem = "is not a result store of hoqst-hpc" if path.exists() else "does not exist"
    return InputError(f"{path} {problem}. Give the folder that a run wrote its results to.")
