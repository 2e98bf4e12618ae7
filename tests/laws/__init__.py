"""What must hold for every combination of features. docs/architecture.md lists the laws."""
