"""The saved states of long points, in a folder of the store until those points are stored.

They only save time. So a file that cannot be written is skipped, and one that is not exactly what
this version wrote is ignored. A file is a checksum, a line of JSON, and the state.
"""

import contextlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from hoqst_hpc.digest import digest
from hoqst_hpc.store.axes import Value
from hoqst_hpc.store.files import versioned_checksum, write_if_room

CHECKPOINTS = ".checkpoints"

_SUFFIX = ".state"


class Checkpoint(NamedTuple):
    """The points with these `parameters` have been solved together for `seconds`.

    That has taken them through `share` of their timeline; 0 if this is not known.
    """

    parameters: Sequence[Mapping[str, Value]]
    seconds: float
    share: float = 0.0
    state: bytes = b""

    @property
    def key(self) -> str:
        return digest(self.parameters)

    def to_bytes(self) -> bytes:
        heading = json.dumps([self.parameters, self.seconds, self.share, _check(self.state)])
        return f"{_check(heading.encode())} {heading}\n".encode() + self.state

    @classmethod
    def from_bytes(cls, content: bytes, *, with_state: bool = True) -> "Checkpoint | None":
        """Return None for what is damaged, or from another version."""
        line, _, state = content.partition(b"\n")
        check, _, heading = line.partition(b" ")
        if check != _check(heading).encode():
            return None
        parameters, seconds, share, state_check = json.loads(heading)
        if not with_state:
            return cls(parameters, seconds, share)
        return cls(parameters, seconds, share, state) if state_check == _check(state) else None


class CheckpointFolder:
    def __init__(self, store: Path) -> None:
        self.path = store / CHECKPOINTS

    def headings(self) -> list[Checkpoint]:
        """Return the checkpoints without their states."""
        found = []
        for file in self._files():
            with contextlib.suppress(OSError), file.open("rb") as stream:
                heading = Checkpoint.from_bytes(stream.readline(), with_state=False)
                if heading and file == self._file(heading.key):
                    found.append(heading)
        return found

    def read(self, key: str) -> bytes | None:
        with contextlib.suppress(OSError):
            return self._file(key).read_bytes()
        return None

    def write(self, key: str, content: bytes) -> bool:
        """Tell whether it was written. Each replaces the last, so small ones cannot fill a disk."""
        return write_if_room(self._file(key), content, share_of_spare=1e-3)

    def keep_only(self, keys: Sequence[str]) -> None:
        """Delete our other files, and the folder if that leaves it empty."""
        kept = set(map(self._file, keys))
        with contextlib.suppress(OSError):
            for file in self._files():
                if file not in kept:
                    file.unlink()
            self.path.rmdir()

    def _files(self) -> list[Path]:
        with contextlib.suppress(OSError):
            return sorted(self.path.glob(f"*{_SUFFIX}*"))
        return []

    def _file(self, key: str) -> Path:
        return self.path / f"{key}{_SUFFIX}"


def _check(content: bytes) -> str:
    return versioned_checksum(content, size=16).hex()
