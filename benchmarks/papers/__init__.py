"""The five papers' experiments, rerun through `minimize`."""
