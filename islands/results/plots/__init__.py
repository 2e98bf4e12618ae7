"""Pictures of results. They need matplotlib."""
