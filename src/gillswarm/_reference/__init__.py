"""The NumPy and SciPy solvers. They share no simulation code with the kernels."""
