"""What compiled CPU kernels share. Importing this imports numba."""
