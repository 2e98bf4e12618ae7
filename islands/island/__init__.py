"""One island: its state, its epoch and its migration. Internal."""
