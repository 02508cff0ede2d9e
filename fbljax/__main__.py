"""`python -m fbljax` is the `fbljax` command."""

import sys

from fbljax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
