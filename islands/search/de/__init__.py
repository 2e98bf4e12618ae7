"""The variants of Differential Evolution."""
