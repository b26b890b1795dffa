"""The soft-Bellman layer, its solvers and their kernels."""
