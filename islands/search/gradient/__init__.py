"""The searches that take derivatives by differences."""
