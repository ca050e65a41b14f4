"""Results that points have in common, kept beside the store until the run is complete.

They only save time. So a file that cannot be written is skipped, and one that is not exactly what
this version wrote under its name is ignored.
"""

import contextlib
from pathlib import Path

from hoqst_hpc.store.files import PARTIAL, versioned_checksum, write_if_room

_SUFFIX = ".job"
_CHECK_BYTES = 32
_MOST_BYTES = 2**33  # in one run


class CommonFolder:
    def __init__(self, store: Path) -> None:
        self.path = store.with_name(f"{store.name}.common")
        self._written = 0

    def read(self, key: str) -> bytes | None:
        with contextlib.suppress(OSError):
            stored = self._file(key).read_bytes()
            check, content = stored[:_CHECK_BYTES], stored[_CHECK_BYTES:]
            if check == _check(key, content):
                return content
        return None

    def keys(self, prefix: str) -> list[str]:
        return [file.stem for file in self.path.glob(f"{prefix}*{_SUFFIX}")]

    def write(self, key: str, content: bytes) -> None:
        is_allowed = self._written + len(content) < _MOST_BYTES
        if is_allowed and write_if_room(self._file(key), _check(key, content) + content):
            self._written += len(content)

    def remove(self) -> None:
        """Delete our files, and the folder unless it holds anything else."""
        with contextlib.suppress(OSError):
            for suffix in (_SUFFIX, _SUFFIX + PARTIAL):
                for file in self.path.glob(f"*{suffix}"):
                    file.unlink()
            self.path.rmdir()

    def _file(self, key: str) -> Path:
        return self.path / f"{key}{_SUFFIX}"


def _check(key: str, content: bytes) -> bytes:
    return versioned_checksum(f"{key} ".encode(), content, size=_CHECK_BYTES)
