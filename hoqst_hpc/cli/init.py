"""`hoqst init`."""

import argparse
from pathlib import Path

from hoqst_hpc.errors import InputError, did_you_mean
from hoqst_hpc.shipped import shipped
from hoqst_hpc.textfiles import read_text


def init(arguments: argparse.Namespace) -> int:
    kinds = {"Workflows": shipped("workflows"), "Cluster profiles": shipped("cluster_profiles")}
    if arguments.name is None:
        for title, files in kinds.items():
            print(f"{title}:")
            for name, path in files.items():
                print(f"  {name:22}{read_text(path).splitlines()[0].lstrip('# ')}")
        return 0
    sources = {name: path for files in kinds.values() for name, path in files.items()}
    name = arguments.name.removesuffix(".toml")
    if name not in sources:
        raise InputError(f"nothing shipped is called {name!r}. {did_you_mean(name, sources)}")
    target = Path(sources[name].name)
    try:
        with target.open("xb") as file:
            file.write(sources[name].read_bytes())
    except FileExistsError:
        raise InputError(f"{target} exists already. Rename or remove it first.") from None
    print(target)
    return 0
