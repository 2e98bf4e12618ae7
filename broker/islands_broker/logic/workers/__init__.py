"""The broker's dealings with workers."""
