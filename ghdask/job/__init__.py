"""Job files and loss files."""
