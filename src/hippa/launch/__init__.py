"""Getting jobs to processes and their results back: the Hydra application, joblib and Slurm."""
