"""Build the API reference from the docstrings, into the folder that is given."""

import sys
from pathlib import Path

import pdoc

import hippa

MODULES = ("hippa", "hippa.data", "hippa.maps", "hippa.metrics", "hippa.networks")

if __name__ == "__main__":
    for name in hippa.__all__:  # The package loads its names on first use, and pdoc sees only loaded ones.
        setattr(hippa, name, getattr(hippa, name))
    pdoc.render.configure(docformat="numpy")
    pdoc.pdoc(*MODULES, output_directory=Path(sys.argv[1]))
