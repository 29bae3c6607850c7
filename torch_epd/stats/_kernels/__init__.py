"""Compiled CPU kernels of the statistics: arrays in, arrays out. Imported on first use."""
