# Needs hippa[slurm]. Add any other key of submitit's Slurm executor with +hydra.launcher.KEY=VALUE.
_target_: hippa.launch.slurm.Slurm
name: hippa
partition: null
account: null
timeout_min: 60  # for one task, with all its jobs
cpus_per_task: 1
mem_gb: null
array_parallelism: 256  # tasks at once
cells_per_job: 20  # Hydra jobs in a task, at least: a task takes several seconds to start
max_jobs: 1000  # at most: Slurm's default limit on an array
