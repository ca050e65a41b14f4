"""What must be the same in the driver and in a worker for their results to be the same."""

import functools
import hashlib
import sys
from collections.abc import Mapping
from pathlib import Path

from hoqst_hpc.versions import version_of


@functools.cache
def installation() -> dict[str, str]:
    """Return the versions in this process; a hash tells apart checkouts of one version."""
    package = Path(__file__).resolve().parent.parent
    code = hashlib.sha256()
    for source in sorted(package.rglob("[a-z_]*.py")):
        if ".ipynb_checkpoints" not in source.parts[len(package.parts) :]:
            code.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return {
        "hoqst-hpc": f"{version_of('hoqst-hpc')} (code {code.hexdigest()[:8]})",
        "Python": "{}.{}".format(*sys.version_info),
        **{name: version_of(name) for name in ("distributed", "numpy", "scipy")},
    }


def mismatch(driver: Mapping[str, str], worker: Mapping[str, str]) -> str | None:
    """Return what differs between two installations, with the way out, or None."""
    differences = [
        f"{name} {worker.get(name)} where the driver has {version}"
        for name, version in driver.items()
        if worker.get(name) != version
    ]
    if not differences:
        return None
    return (
        f"The worker has another version: {'; '.join(differences)}. Give both the same "
        "installation, and do not change it during a run."
    )
