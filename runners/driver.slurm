#!/usr/bin/env bash
# Run the driver itself as a SLURM job, so that nothing stays on the login node.
# With mlmcx's environment active, give this script the arguments of `mlmcx run`:
#
#     sbatch driver.slurm hill-rev-1 --levels 5 --runner slurm --out hill.zarr
#
# The driver submits the workers' jobs. If its own time runs out, submit the same line
# again and it resumes. Jobs of one name run in turn, so you can queue several at once.
#SBATCH --job-name=mlmcx-driver
#SBATCH --dependency=singleton
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --output=mlmcx-driver-%j.log
# Two minutes before the limit, the driver gets a Ctrl-C, commits and releases its jobs.
#SBATCH --signal=B:INT@120

exec mlmcx run "$@"
