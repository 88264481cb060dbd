# Three samples written by hand, each with its selection response:  pipetask run -C anacalShear:tomography.py
# For redshift bins with their n(z), let "meas-anacal tomography" write a config in place of this one.

# A band's name is its magnitude. The last argument of a step is its half-width. Steps that share an edge and
# a width sum to 1, so these three add up to the whole catalog.
config.samples = {
    "bright": "below(i, 24.5, 0.4)",
    "blue": "above(i, 24.5, 0.4) * below(r - i, 0.4, 0.4)",
    "red": "above(i, 24.5, 0.4) * above(r - i, 0.4, 0.4)",
}
