"""Shared evaluation: points that wait, points that are lent, and their results."""
