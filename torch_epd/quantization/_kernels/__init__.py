"""Compiled CPU kernels of quantization: arrays in, arrays out. Imported on first use."""
