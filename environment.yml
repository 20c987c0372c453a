# For macOS, Linux on ARM, or anyone who prefers conda's DOLFINx to the wheel:
#
#   conda env create -f environment.yml
#   conda activate qpat_fem
#   pip install --no-deps .
name: qpat_fem
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - h5py
  - imagecodecs
  - lazy-loader>=0.4
  - matplotlib-base>=3.8
  - meshio>=5.3.5
  - mmgpy>=0.17.1,<0.18
  - nibabel>=5.2
  - numba>=0.61
  - numpy>=2
  - pillow>=10
  - psutil>=5.9
  - pydantic>=2.7
  - pyvista>=0.46
  - rich>=13
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tifffile
  - typer>=0.15
  - pip
