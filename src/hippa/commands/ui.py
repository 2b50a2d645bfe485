"""`hippa ui`: browse the runs in MLflow."""

from argparse import Namespace

from hippa.tracking.store import Store
from hippa.tracking.ui import serve


def run(args: Namespace) -> int:
    """Serve until interrupted."""
    serve(Store(args.tracking_uri), args.port)
    return 0
