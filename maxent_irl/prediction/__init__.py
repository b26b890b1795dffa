"""Flows, routes, accessibility, scenarios and equilibrium."""
