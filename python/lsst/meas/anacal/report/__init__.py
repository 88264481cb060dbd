"""A run's stored tables, as one page to read."""
