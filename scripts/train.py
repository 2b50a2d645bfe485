"""The same as `hippa train`."""

import sys

from hippa.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
