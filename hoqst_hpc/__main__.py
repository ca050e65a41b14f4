"""`python -m hoqst_hpc` is the `hoqst` command."""

import sys

from hoqst_hpc.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
