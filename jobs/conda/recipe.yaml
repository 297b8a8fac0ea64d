# Build the checkout as a conda package:
#     rattler-build build --recipe jobs/conda --channel conda-forge --output-dir outputs/conda
context:
  version: "0.4.0"

package:
  name: pstokes
  version: ${{ version }}

source:
  path: ../..

build:
  noarch: python
  script: python -m pip install . --no-deps --no-build-isolation

requirements:
  host:
    - python 3.10.*
    - pip
    - setuptools >=59
    - wheel
  run:
    - python >=3.10
    - numpy >=1.21
    - scipy >=1.8
    - threadpoolctl >=3.0
    - h5py >=3.6
    - matplotlib-base >=3.5
    - mpi4py >=3.1
    - petsc4py >=3.15
    - petsc * *real*

tests:
  - script:
      - python -m pstokes -version | grep -x "pstokes ${{ version }}"
      - python -m pstokes -cells 16 -output run.h5
      - python -m pstokes plot run.h5

about:
  summary: Optimal control of Stokes and Navier-Stokes flow, on PETSc
  license: MIT
  license_file: docs/LICENSE
