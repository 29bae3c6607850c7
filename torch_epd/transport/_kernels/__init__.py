"""Compiled CPU kernels of transport: arrays in, arrays out. Imported on first use."""
