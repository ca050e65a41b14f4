"""Workers' logs, as failure messages quote them."""

import os
import textwrap
from pathlib import Path
from typing import IO

from hoqst_hpc.errors import RunError

_TAIL_BYTES = 6000
_TAIL_LINES = 15


def tail(log: IO[bytes]) -> str:
    """Return the last lines of an open log, indented."""
    log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
    lines = log.read().decode(errors="replace").strip().splitlines()[-_TAIL_LINES:]
    return textwrap.indent("\n".join(lines) or "(nothing)", "    ")


def made_folder(folder: Path) -> Path:
    """Return `folder`, which then exists, as an absolute path."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise RunError(f"Cannot make the folder {folder} ({error.strerror}).") from None
    return folder.absolute()
