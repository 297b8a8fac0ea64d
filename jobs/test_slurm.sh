#!/usr/bin/env bash
# Run the .sbatch scripts under a private one-node SLURM, whose daemons listen on the loopback address only.
# It installs Debian's packages if they are missing, and keeps its folder if a check fails.
set -euo pipefail

jobs=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd -P)
# Settings for a real cluster must not reach this one.
unset "${!SLURM_@}" "${!SBATCH_@}" "${!SQUEUE_@}" "${!SCANCEL_@}" "${!SINFO_@}" PETSC_OPTIONS
unset PSTOKES_JOBS PSTOKES_PYTHON PSTOKES_LAUNCHER PSTOKES_RANKS PSTOKES_REQUEUES
python=$(bash "$jobs/setup.sh")/bin/python
PATH=$PATH:/usr/sbin
daemons=()
passed=0

die() { echo "FAILED: $*" >&2 && exit 1; }
pass() { echo "ok at $SECONDS s: $*" && passed=$((passed + 1)); }

# await COMMAND...: until it succeeds, for five minutes at most.
await() {
    local deadline=$((SECONDS + 300))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || die "timed out waiting for: $*"
        sleep 0.2
    done
}

install_slurm() {
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600)
    hash munged slurmctld slurmd sbatch ss 2>/dev/null && return
    # The packages start SLURM's daemons only if this file exists, and munge's has no network socket.
    [[ ! -e /etc/slurm/slurm.conf ]] || die "installing SLURM's daemons would start them, with /etc/slurm/slurm.conf"
    [[ $EUID -eq 0 ]] || apt=(sudo "${apt[@]}")
    "${apt[@]}" update || true
    "${apt[@]}" install -y --no-install-recommends munge slurmctld slurmd slurm-client libpmix-dev iproute2 >/dev/null
}

start_daemon() {
    "$@" >"slurm/$1.out" 2>&1 </dev/null &
    daemons=($! "${daemons[@]}")
}

start_slurm() {
    local host=${HOSTNAME%%.*} ports
    read -ra ports < <("$python" -c '
import socket
print(*[server.getsockname()[1] for server in [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]])')
    mkdir slurm
    (umask 077 && head -c 128 /dev/urandom >slurm/munge.key)
    cat >"$SLURM_CONF" <<CONF
ClusterName=pstokes
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=${ports[0]}
SlurmdPort=${ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
# A requeued job waits for cred_expire seconds.
AuthInfo=socket=$work/slurm/munge.socket,cred_expire=10
StateSaveLocation=$work/slurm/state
SlurmdSpoolDir=$work/slurm/spool
SlurmctldPidFile=$work/slurm/slurmctld.pid
SlurmdPidFile=$work/slurm/slurmd.pid
SlurmdLogFile=$work/slurm/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true
KillWait=10
MinJobAge=3600
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=4
PartitionName=test Nodes=ALL Default=YES
CONF
    start_daemon munged --foreground --socket="$work/slurm/munge.socket" --key-file="$work/slurm/munge.key" \
        --pid-file="$work/slurm/munged.pid" --seed-file="$work/slurm/munge.seed"
    await test -S slurm/munge.socket
    start_daemon slurmctld -D
    start_daemon slurmd -D
    await prints idle sinfo -h -o %T
}

finish() {
    local status=$? pid
    trap '' INT TERM
    set +e
    if ((${#daemons[@]} == 3)); then
        timeout 20 scancel --partition=test
        (await prints "" squeue -h)
    fi
    for pid in "${daemons[@]}"; do
        kill "$pid"
        timeout 20 tail --pid="$pid" -s 0.1 -f /dev/null || kill -KILL "$pid"
    done
    if ((status == 0)); then rm -rf "$work"; else echo "The logs are in $work" >&2; fi
    echo "$passed passed, $((status != 0)) failed"
}

prints() { [[ $("${@:2}") == "$1" ]]; }
logged() { grep -q -- "$2" "slurm-$1.out"; }
submit() { sbatch --parsable "$@"; }
field() { scontrol show job "$1" | grep -o "\b$2=[^ ]*" | cut -d= -f2 | sort -u; }

# ends JOB STATE EXIT-CODE REQUEUES
ends() {
    local found
    await prints "" squeue -h -j "$1"
    found="$(field "$1" JobState) $(field "$1" ExitCode) $(field "$1" Restarts)"
    # shellcheck disable=SC2053 # the expected values may be patterns
    [[ $found == $2\ $3:*\ $4 ]] || die "job $1 ended as '$found', not as '${*:2}'"
}

same_control() {
    "$python" - "$@" <<'PYTHON' || die "$1 and $2 differ"
import sys, h5py
ours, theirs = (h5py.File(path)["control"][()] for path in sys.argv[1:])
difference = abs(ours - theirs).max() / abs(theirs).max()
print(f"    {sys.argv[1]}: the control differs by {difference:.1e}")
sys.exit(not difference < 1e-7)
PYTHON
}

install_slurm
work=$(mktemp -d)
chmod 755 "$work" # munged wants a socket that all can reach
cd "$work"
export SLURM_CONF=$work/slurm/slurm.conf
export OMPI_MCA_mpi_yield_when_idle=1 OMPI_MCA_hwloc_base_binding_policy=none # the jobs may share few cores
export OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo
trap finish EXIT
trap 'exit 1' INT TERM
start_slurm

addresses=$(ss -Hltunp | grep -E "pid=(${daemons[0]}|${daemons[1]}|${daemons[2]})," | awk '{ print $5 }' | xargs)
[[ $addresses =~ ^127\.0\.0\.1:[0-9]+\ 127\.0\.0\.1:[0-9]+$ ]] || die "the daemons listen on $addresses"
pass "the daemons listen on $addresses"

small=(-cells 16 -target_u "-y, x")
slow=(-cells 256 -beta 1e-8 -levels 1 -ksp_rtol 1e-13) # it must outlast the second that a signal takes to reach it
endless=(-cells 512 -beta 1e-14 -levels 1 -ksp_rtol 1e-13)

# shellcheck disable=SC2016 # a launcher that is still starting when the signal comes
echo '((SLURM_RESTART_COUNT)) || { scancel --batch --signal=USR1 "$SLURM_JOB_ID"; sleep 5; }; exec "$@"' >late.sh

# SLURM looks at time limits only twice a minute, so this job runs beside the others.
timed=$(PSTOKES_REQUEUES=1 submit --time=2 --signal=B:USR1@115 "$jobs/solve.sbatch" "${endless[@]}" -output timed.h5)

bash "$jobs/solve.sbatch" "${slow[@]}" -output unbroken.h5 >plain.out 2>&1
bash "$jobs/beta_array.sbatch" "${small[@]}" -beta 1e-3,1e-4 -output sweep.h5 >>plain.out 2>&1
pass "the scripts run outside SLURM"

for PSTOKES_LAUNCHER in mpiexec "srun --mpi=pmix"; do
    export PSTOKES_LAUNCHER
    name=${PSTOKES_LAUNCHER%% *}

    echo "-output '$name/a b.h5'" >"$name.options"
    job=$(submit -n 2 "$jobs/solve.sbatch" "${slow[@]}" -options_file "$name.options")
    await logged "$job" "^iteration  *10 "
    scancel --batch --signal=USR1 "$job"
    ends "$job" COMPLETED 0 1
    for text in "on 2 ranks" "stopped by SIGUSR1" "from $name/a b.checkpoint.h5"; do
        logged "$job" "$text" || die "the log of job $job lacks '$text'"
    done
    same_control "$name/a b.h5" unbroken.h5
    pass "$name: a solve is stopped, requeued and finished"

    echo "of another run" >"$name/early.checkpoint.h5"
    job=$(PSTOKES_LAUNCHER="bash $work/late.sh $PSTOKES_LAUNCHER" submit -n 2 "$jobs/solve.sbatch" \
        "${small[@]}" -beta 1e-3 -output "$name/early.h5")
    ends "$job" COMPLETED 0 1
    same_control "$name/early.h5" sweep-1.h5
    pass "$name: an early signal does not lose the job, and a stale checkpoint is not read"

    job=$(submit -n 2 "$jobs/solve.sbatch" "${endless[@]}" -time_limit 600 -output "$name/cancelled.h5")
    await logged "$job" "^iteration"
    scancel "$job"
    ends "$job" CANCELLED "*" 0
    pass "$name: a cancelled job stays cancelled"

    job=$(submit -n 2 "$jobs/solve.sbatch" "${endless[@]}" -time_limit 600 -output "$name/ended.h5")
    await logged "$job" "^iteration"
    scancel --batch --signal=TERM "$job"
    ends "$job" FAILED 75 0
    [[ -f $name/ended.checkpoint.h5 ]] || die "job $job left no checkpoint"
    pass "$name: SIGTERM to the script ends the job with a checkpoint"

    ends "$(submit -n 2 "$jobs/solve.sbatch" -cels 16)" FAILED 2 0
    pass "$name: bad input exits 2"

    job=$(submit --array=1-2 -n 2 "$jobs/beta_array.sbatch" "${small[@]}" -beta 1e-3,1e-4 -output "$name/beta.h5")
    ends "$job" COMPLETED 0 0
    for task in 1 2; do same_control "$name/beta-$task.h5" "sweep-$task.h5"; done
    pass "$name: an array over beta"

    ends "$(submit -n 2 "$jobs/tables.sbatch" errors -quick -output "$name/tables")" COMPLETED 0 0
    compgen -G "$name/tables/*.csv" >/dev/null || die "there is no table in $name/tables"
    pass "$name: a table"

    job=$(submit -n 3 "$jobs/scaling.sbatch" -grids 32)
    ends "$job" COMPLETED 0 0
    prints "1 2 3" "$python" -c 'import csv, sys; print(*[row["ranks"] for row in csv.DictReader(sys.stdin)])' \
        <"outputs/scaling-$job.csv" || die "outputs/scaling-$job.csv lacks one row for each of 1, 2 and 3 ranks"
    pass "$name: a scaling study"
done

# SLURM's releases differ in which of these set SLURM_NTASKS.
for request in --ntasks-per-node=2 "--nodes=1 --ntasks-per-node=2"; do
    # shellcheck disable=SC2086 # a request may have several words
    job=$(submit $request --wrap "unset SLURM_NTASKS; PSTOKES_JOBS='$jobs' bash '$jobs/solve.sbatch' -cells 8 -output nodes.h5")
    ends "$job" COMPLETED 0 0
    logged "$job" "on 2 ranks" || die "job $job, with $request, did not run on 2 ranks"
done
pass "--ntasks-per-node gives the number of ranks"

# The shell of an interactive job is alone, but an srun from it is a launcher.
cat >shell.sh <<SHELL
[[ -t 0 ]] || exit 0 # only the first task has the terminal
'$python' -m pstokes -cells 8 -output alone.h5
srun --overlap -n 2 --mpi=pmix '$python' -m pstokes -cells 8 -output nested.h5
srun --overlap -n 2 --mpi=none '$python' -c 'from pstokes.runtime.launcher import launched; print("launched", launched())'
SHELL
"$python" -c 'import pty, sys; pty.spawn(sys.argv[1:])' timeout --foreground 100 srun -n 2 --pty bash shell.sh >shell.out </dev/null
for text in "on 1 rank" "on 2 ranks" "launched (2, 0)" "launched (2, 1)"; do
    grep -qF "$text" shell.out || die "the interactive job's output lacks '$text'"
done
pass "an interactive shell is alone, and an srun from it is a launcher"

job=$(PSTOKES_REQUEUES=1 submit --array=1-2 "$jobs/beta_array.sbatch" "${small[@]}" -beta 1e-3,1e-4 -time_limit 0)
ends "${job}_1" FAILED 75 1
ends "${job}_2" FAILED 75 1
pass "-time_limit requeues each task of an array, as often as allowed"

ends "$timed" FAILED 75 1
prints 2 grep -c "stopped by SIGUSR1" "slurm-$timed.out" || die "job $timed was not warned in both runs"
pass "SLURM's own warning stops the first run and the requeued one"
