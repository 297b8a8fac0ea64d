#!/usr/bin/env bash
# Run the quick start's problem and the tests on the oldest and the newest stack of conda-forge. See docs/install.md.
#
#     jobs/test_stacks.sh [oldest|newest|complex ...] [-- PYTEST-ARGUMENT ...]
#
# It needs micromamba, mamba or conda, and a C compiler. The environments are kept in $PSTOKES_STACKS, or in outputs/stacks.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
mkdir -p "${PSTOKES_STACKS:-$root/outputs/stacks}"
stacks=$(cd "${PSTOKES_STACKS:-$root/outputs/stacks}" && pwd -P)
names=()
while [[ $# -gt 0 && $1 != -- ]]; do names+=("$1") && shift; done
[[ $# -eq 0 ]] || shift
[[ ${#names[@]} -gt 0 ]] || names=(oldest newest complex)

die() { echo "FAILED: $*" >&2 && exit 1; }

create() {
    local conda packages=(h5py matplotlib-base pytest threadpoolctl)
    case $1 in
    oldest) packages+=(python=3.10 "petsc=3.15=*real*" openmpi numpy=1.21 scipy=1.8 mpi4py=3.1 pip wheel "setuptools<60") ;;
    newest) packages+=("petsc4py>=3.26" "petsc=*=*real*" numpy scipy mpi4py) ;;
    complex) packages=(petsc4py "petsc=*=*complex*" scipy mpi4py h5py threadpoolctl) ;;
    *) die "the stacks are oldest, newest and complex, not $1" ;;
    esac
    ! "$stacks/$1/bin/python" -c 'import petsc4py' 2>/dev/null || return 0
    conda=$(command -v micromamba || command -v mamba || command -v conda) || die "there is no micromamba, mamba or conda"
    "$conda" create --yes --quiet --prefix "$stacks/$1" --override-channels --channel conda-forge "${packages[@]}"
    [[ $1 == oldest ]] || return 0
    echo "building petsc4py 3.15 for Python 3.10: a few minutes"
    PATH=$stacks/$1/bin:$PATH PETSC_DIR=$stacks/$1 OMPI_CC=${CC:-cc} CFLAGS="-O0 -w" \
        python -m pip install --quiet --no-deps --no-build-isolation --no-cache-dir petsc4py==3.15.1
}

unset PETSC_DIR PETSC_ARCH PETSC_OPTIONS # which belong to another stack
export PYTHONPATH=$root PYTHONNOUSERSITE=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
export OMPI_MCA_plm_rsh_agent=false # Open MPI 4 will not start without an ssh, even on one node
cd "$root"
for name in "${names[@]}"; do
    create "$name"
    (
        PATH=$stacks/$name/bin:$PATH
        python - "$name" <<'PYTHON'
import platform, sys, h5py, mpi4py, numpy, petsc4py, scipy
versions = [f"{module.__name__} {module.__version__}" for module in (petsc4py, numpy, scipy, mpi4py, h5py)]
print(f"{sys.argv[1]}: Python {platform.python_version()}", *versions, sep=", ")
PYTHON
        if [[ $name == complex ]]; then
            status=0
            said=$(python -m pstokes -cells 8 -output "$stacks/$name.h5" 2>&1) || status=$?
            [[ $status == 2 && $said == *"built for complex scalars"* ]] || die "exit code $status: $said"
        else
            mpiexec -n 2 python -m pstokes -cells 256 -beta 1e-7 -ksp_monitor -output "$stacks/$name.h5"
            python -m pytest -q "$@"
        fi
    )
    echo "ok: $name"
done
