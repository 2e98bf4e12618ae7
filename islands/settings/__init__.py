"""Checking and resolving what users ask for. Internal; imports no numba."""
