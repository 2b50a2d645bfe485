"""Where configs, runs and caches live, in a checkout and in an installed package."""

import os
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
CHECKOUT = None if (PACKAGE / "conf").is_dir() else PACKAGE.parents[1]
CONFIGS = (CHECKOUT or PACKAGE) / "conf"


def default_store() -> Path:
    """The SQLite file that is used when no store is named."""
    return (CHECKOUT or Path.cwd()) / "mlruns" / "mlflow.db"


def obstacle_to_writing(folder: Path) -> Path | None:
    """The file or the read-only folder that would keep one from writing in this folder, or making it."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.exists(path))
    return None if nearest.is_dir() and os.access(nearest, os.W_OK) else nearest


def cache_folder() -> Path:
    """For what can be made again, such as a trained teacher."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hippa"


def state_folder() -> Path:
    """For results that wait to be sent to a server."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "hippa"
