#!/usr/bin/env bash
# Strong scaling: time one problem on 1, 2, 4, ... and all ranks, into STEM-RANKS.csv and, joined, STEM.csv.
# See docs/clusters.md.
#
#     sbatch -n 64 --exclusive jobs/scaling.sbatch -grids 2048
#
#SBATCH --job-name=pstokes-scaling
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --open-mode=append

# sbatch runs a copy of this file, but SLURM knows where the original lies.
jobs=${PSTOKES_JOBS:-$(dirname "$0")}
[[ -f $jobs/slurm_common.sh || -z ${SLURM_JOB_ID:-} ]] ||
    jobs=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*\)/.*\.sbatch.*|\1|p' | head -n 1)
# shellcheck source=jobs/slurm_common.sh disable=SC1091
source "$jobs/slurm_common.sh" || exit 2

[[ -n $(option grids "" "$@")$(option cells "" "$@")$(option da_refine "" "$@") ]] || set -- -grids 1024 "$@"
stem=$(stem "$(option output "outputs/scaling-${job:?}.csv" "$@")")
parts=()

for ((n = 1; n < 2 * ${ranks:?}; n *= 2)); do
    count=$((n < ranks ? n : ranks))
    (launch "$count" bench "$@" -output "$stem-$count.csv") || exit
    parts+=("$stem-$count.csv")
    # After every run, so that a job that ends early keeps what it has measured.
    awk 'FNR > 1 || NR == 1' "${parts[@]}" >"$stem.csv" || exit 4
done
say "the times on all rank counts are in $stem.csv"
