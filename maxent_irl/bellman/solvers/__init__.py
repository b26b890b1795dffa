"""Solvers: each turns utilities into the values that a set of queries asks for."""
