"""Test problems that none of the benchmark packages has in a usable form."""
