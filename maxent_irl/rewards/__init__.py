"""Modules that turn a network into utilities."""
