"""`python -m labshadow` is the `labshadow` command."""

import sys

from labshadow.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
