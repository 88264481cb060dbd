"""The recipes: weights and ellipticities, and applying them to a catalog."""
