"""What is minimised: bounds, constraints, objectives, and shipping them to workers. Internal."""
