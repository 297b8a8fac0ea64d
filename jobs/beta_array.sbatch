#!/usr/bin/env bash
# Task N of the array solves for the Nth value of -beta, into STEM-N.h5, as solve.sbatch would. See docs/clusters.md.
#
#     sbatch --array=1-3 -n 4 jobs/beta_array.sbatch -cells 512 -beta 1e-5,1e-6,1e-7 -output outputs/sweep.h5
#
#SBATCH --job-name=pstokes-beta
#SBATCH --array=1-4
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

list=$(option beta 1e-4,1e-5,1e-6,1e-7 "$@")
output=$(option output "outputs/beta-${SLURM_ARRAY_JOB_ID:-local}.h5" "$@")
IFS=', ' read -ra betas <<<"$list"
task=${SLURM_ARRAY_TASK_ID:-}

if [[ -z $task ]]; then
    solve "$@" -beta "$list" -output "$output" # a sweep writes the same files, one after another
elif ((task < 1 || task > ${#betas[@]})); then
    say "-beta $list has no value number $task: submit with --array=1-${#betas[@]}"
    exit 2
else
    ((SLURM_ARRAY_TASK_COUNT >= ${#betas[@]})) ||
        say "warning: the array leaves out values of -beta $list. --array=1-${#betas[@]} covers all"
    solve "$@" -beta "${betas[task - 1]}" -output "$(stem "$output")-$task.h5"
fi
