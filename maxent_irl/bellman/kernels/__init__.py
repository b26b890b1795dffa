"""Numba kernels. Each is serial and releases the GIL; the solvers spread them over threads."""
