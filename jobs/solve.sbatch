#!/usr/bin/env bash
# One solve, which requeues itself at the time limit and goes on from its checkpoint. See docs/clusters.md.
#
#     sbatch -n 16 jobs/solve.sbatch -cells 2048 -beta 1e-7 -output outputs/run.h5
#
#SBATCH --job-name=pstokes
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
trap 'warned=1' USR1 # first, or an early signal would end the job

# sbatch runs a copy of this file, but SLURM knows where the original lies.
jobs=${PSTOKES_JOBS:-$(dirname "$0")}
[[ -f $jobs/slurm_common.sh || -z ${SLURM_JOB_ID:-} ]] ||
    jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/.*\.sbatch.*|\1|p' | head -n 1)
# shellcheck source=jobs/slurm_common.sh disable=SC1091
source "$jobs/slurm_common.sh" || exit 2

solve "$@"
