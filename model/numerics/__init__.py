"""Numerical methods that more than one model uses."""
