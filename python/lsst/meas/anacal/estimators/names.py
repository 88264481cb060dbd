"""Names that configs and tables need without importing JAX."""

WHOLE_SAMPLE = "all"
