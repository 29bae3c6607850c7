"""Compiled CPU kernels of estimation: arrays in, arrays out. Imported on first use."""
