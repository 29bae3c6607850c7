"""Compiled CPU kernels that find critical cells: arrays in, arrays out. Imported on first use."""
