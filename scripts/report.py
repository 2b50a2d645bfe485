"""The same as `hippa report`."""

import sys

from hippa.cli import main

if __name__ == "__main__":
    sys.exit(main(["report", *sys.argv[1:]]))
