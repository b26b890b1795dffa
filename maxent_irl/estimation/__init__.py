"""Optimisers, standard errors, metrics and results."""
