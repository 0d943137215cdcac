#!/bin/bash
# From this folder, in an environment that has hmcjax[cuda]:
#     sbatch job.sh trace.csv --pulses 32 --field 401 --out run
# If the job runs out of time, submit it again: the fit resumes from its checkpoint.
#SBATCH --job-name=hmcjax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=4
#SBATCH --time=00:30:00
set -euo pipefail

# JAX gives each task the GPU with its own number on the node, so tasks must see all of them:
# ask for --gpus-per-node, and not --gpus-per-task.
srun --kill-on-bad-exit python fit.py "$@"
