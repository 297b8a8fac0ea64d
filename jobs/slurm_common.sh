# shellcheck shell=bash
# What the .sbatch scripts share. They source it; see docs/clusters.md.
set -u

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
venv=${PSTOKES_VENV:-$root/.venv}
python=${PSTOKES_PYTHON:-$venv/bin/python}
[[ -n ${PSTOKES_PYTHON:-} ]] || PATH=$venv/bin:$PATH # its mpiexec belongs to its MPI
read -ra launcher <<<"${PSTOKES_LAUNCHER:-mpiexec}"
# Only --ntasks is sure to set SLURM_NTASKS. The tasks of each node come as in 2(x3),1, which is 2*3+1.
tasks=$(tr ',x' '+*' <<<"${SLURM_TASKS_PER_NODE:-1}" | tr -d '()')
ranks=${PSTOKES_RANKS:-${SLURM_NTASKS:-$((tasks))}}
export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 BLIS_NUM_THREADS=1

# One task of an array has the array's own job id, and requeuing that id would requeue every task.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-${SLURM_JOB_ID:-local}}

say() { echo "job $job: $*" >&2; }

if ! command -v "$python" >/dev/null; then
    say "there is no $python: run jobs/setup.sh, or set PSTOKES_PYTHON"
    exit 2
fi

# launch RANKS ARGUMENT...: become the launcher, so that signals and the exit code need no go-between.
launch() { exec "${launcher[@]}" -n "$1" "$python" -m pstokes "${@:2}"; }

# option NAME DEFAULT ARGUMENT...: the value that pstokes will see. Bad input is left for the run to explain.
option() {
    "$python" - "$@" <<'PYTHON'
import sys
from pstokes.cli.start import take_environment
from pstokes.errors import InputError
from pstokes.problem.parse import parse
name, default, *words = sys.argv[1:]
try:
    print((take_environment() | parse(words, [])).get(name, default))
except InputError:
    print(default)
PYTHON
}

stem() { if [[ ${1##*/} == ?*.?* ]]; then echo "${1%.*}"; else echo "$1"; fi; }

# Solve, and requeue the job if time runs out. The caller's trap sets `warned` on SIGUSR1.
solve() {
    local runs=$((${SLURM_RESTART_COUNT:-0} + 1)) checkpoint stale limit pid status due=0 cancelled=
    trap 'cancelled=1' TERM INT
    checkpoint=$(stem "$(option output outputs/solution.h5 "$@")").checkpoint.h5
    limit=$(option time_limit "" "$@")

    # A run may end before it writes a checkpoint, so the next must be able to tell ours from one that lay there.
    stale=$checkpoint.before-job-$job
    if ((runs == 1)); then
        [[ $job == local || ! -f $checkpoint ]] || touch -r "$checkpoint" "$stale"
    elif [[ $checkpoint -nt $stale ]]; then
        set -- "$@" -restart "$checkpoint"
    fi

    say "run $runs starts at $(date '+%F %T'), with ${launcher[*]} -n $ranks"
    launch "$ranks" "$@" <&0 &
    pid=$!
    while kill -0 "$pid" 2>/dev/null; do
        sleep 0.5
        # Repeated, because a launcher drops a signal that comes before it has started the ranks.
        if [[ -n ${warned:-}$cancelled ]] && ((SECONDS >= due)); then
            kill -USR1 "$pid" 2>/dev/null
            due=$((SECONDS + 10))
        fi
    done
    wait "$pid"
    status=$?

    # SIGTERM may also mean that SLURM is requeuing the job itself, so $stale stays.
    [[ -z $cancelled && $job != local ]] || return "$status"
    # A launcher or a rank that has no handler yet dies of the signal, with a code that varies.
    if [[ ($status == 75 && -n $limit) || (-n ${warned:-} && $status != [0234]) ]]; then
        if ((runs > ${PSTOKES_REQUEUES:-20})); then
            say "PSTOKES_REQUEUES allows no more runs. To go on, submit again with -restart $checkpoint"
        else
            say "requeuing after exit code $status"
            # Without Incomplete, this would revive a job that was cancelled a moment ago.
            scontrol requeue Incomplete "$job" && return "$status"
            say "could not requeue. To go on, submit again with -restart $checkpoint"
        fi
    fi
    rm -f -- "$stale"
    return "$status"
}
