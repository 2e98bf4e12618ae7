"""How good the answers of `auto` are, beside its peers: `python -m benchmarks.quality`."""
