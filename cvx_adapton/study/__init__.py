"""Sweeps: specification, execution and stored results."""
