"""`python -m afieti_mpi` is the `afieti` command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
