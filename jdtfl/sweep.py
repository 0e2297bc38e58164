"""`python -m jdtfl.sweep`, which is `python -m jdtfl sweep`."""

import sys

from jdtfl.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["sweep", *sys.argv[1:]]))
