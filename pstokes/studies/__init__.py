"""The paper’s spectra and tables, and the benchmarks."""
