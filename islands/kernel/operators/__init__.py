"""Mutation, crossover, selection and migration, as routines that kernels inline."""
