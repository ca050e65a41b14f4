"""`hoqst status`."""

import argparse

from hoqst_hpc.store.status import read_status


def status(arguments: argparse.Namespace) -> int:
    print(read_status(arguments.store))
    return 0
