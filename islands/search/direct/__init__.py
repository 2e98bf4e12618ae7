"""The direct searches, which move one variable at a time."""
