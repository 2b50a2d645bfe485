"""hippa's search path plugin. Every Hydra application loads this file, and in any other it does nothing."""

import sys

from hydra.core.config_search_path import ConfigSearchPath
from hydra.plugins.search_path_plugin import SearchPathPlugin


class UsersOptionsFirst(SearchPathPlugin):
    """Hydra searches an application's own configs first, so a new option of ours would hide a user's."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for path in getattr(sys.modules.get("hippa.launch.train"), "users_search_path", []):
            search_path.prepend(provider="user", path=path, anchor="main")
