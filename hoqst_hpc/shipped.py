"""The workflows and cluster profiles that come with the package."""

from pathlib import Path
from typing import Literal


def shipped(kind: Literal["workflows", "cluster_profiles"]) -> dict[str, Path]:
    """Return the shipped files of one kind, by name."""
    package = Path(__file__).resolve().parent
    in_wheel = package / "_shipped" / kind
    folder = in_wheel if in_wheel.is_dir() else package.parent / kind
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
