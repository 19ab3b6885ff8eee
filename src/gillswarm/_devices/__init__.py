"""Compiling kernels, and running batches on the CPU and on GPUs."""
