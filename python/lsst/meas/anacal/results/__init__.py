"""Summing an estimator's terms into galaxies and shear, and the tables that hold them."""
