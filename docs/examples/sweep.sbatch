#!/bin/bash
# One sweep on 16 GPUs, with a process for each:  sbatch sweep.sbatch grid.toml results/big
# --gpus-per-task=1 works too, and so does one task for all of a node's GPUs.
# After pre-emption Slurm starts the job again, and it carries on from the folder.
#SBATCH --job-name=jdtfl
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --requeue

set -euo pipefail
source .venv/bin/activate
srun --kill-on-bad-exit python -m jdtfl.sweep --slurm --grid "$1" --out "$2"
