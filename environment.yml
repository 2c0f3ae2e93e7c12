# conda env create -f environment.yml
name: spatial_zoo
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - arviz>=1.1
  - cloudpickle>=3.0
  - formulaic>=1.2
  - geopandas>=1.1
  - h5netcdf>=1.6
  - h5py>=3.11
  - jinja2>=3.1
  - lazy-loader>=0.4
  - libpysal>=4.14
  - matplotlib>=3.9
  - numba>=0.61.2
  - numpy>=2.2
  - nutpie>=0.16.10
  - openpyxl>=3.1
  - pandas>=3
  - pooch>=1.8
  - pyarrow>=17
  - pymc>=6.5,<7
  - pymetis>=2025.2.2
  - pyogrio>=0.11
  - pytensor>=3.4.1,<4
  - qdldl-python>=0.1.7.post2
  - rdata>=1.1
  - rich>=13.8
  - scipy>=1.18
  - shapely>=2.1
  - threadpoolctl>=3.5
  - typer>=0.16
  - wrapt>=1.16
  - xarray>=2025.8
  - xlrd>=2.0.1
  - pip
  - pip:
      - --editable .
