"""Bias and precision on simulated skies, and the search for better parameters."""
