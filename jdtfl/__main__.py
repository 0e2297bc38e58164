"""`python -m jdtfl`."""

import sys

from jdtfl.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
