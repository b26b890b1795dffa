"""Picks the fastest exact solver for a problem."""

from maxent_irl.bellman.solvers.plain import solve

__all__ = ["solve"]
