"""External programs as objectives and constraints."""
