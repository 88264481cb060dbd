"""The ladder: end-to-end tests of the shear on simulations of rising realism."""
