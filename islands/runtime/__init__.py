"""The processes that run islands. Internal."""
