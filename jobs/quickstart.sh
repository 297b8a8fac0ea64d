#!/usr/bin/env bash
# Install what is missing, then solve the paper's problem on two ranks. Further arguments go to pstokes.
set -euo pipefail

jobs=$(dirname "${BASH_SOURCE[0]}")
venv=$(bash "$jobs/setup.sh")
cd "$jobs/.."
exec "$venv/bin/mpiexec" -n 2 "$venv/bin/python" -m pstokes \
    -cells 256 -beta 1e-7 -ksp_monitor -output outputs/run.h5 "$@"
