"""The HiPPA loop and its parts, the baselines, and the driver that runs them all."""
