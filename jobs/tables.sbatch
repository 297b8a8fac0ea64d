#!/usr/bin/env bash
# The paper's tables, as CSV files. See docs/clusters.md.
#
#     sbatch -n 4 jobs/tables.sbatch [NAME ...] [-quick] [-output FOLDER]
#
#SBATCH --job-name=pstokes-tables
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --open-mode=append

# sbatch runs a copy of this file, but SLURM knows where the original lies.
jobs=${PSTOKES_JOBS:-$(dirname "$0")}
[[ -f $jobs/slurm_common.sh || -z ${SLURM_JOB_ID:-} ]] ||
    jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/.*\.sbatch.*|\1|p' | head -n 1)
# shellcheck source=jobs/slurm_common.sh disable=SC1091
source "$jobs/slurm_common.sh" || exit 2

launch "${ranks:?}" tables "$@"
