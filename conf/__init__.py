"""Hydra configuration, installed as ``maxent_irl.conf``."""
