"""From a config to tracked runs."""
