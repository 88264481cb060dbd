# What Rubin's documentation tools read to find this package's reference pages.

# Each module has a folder of its name here.
modules:
  - "lsst.meas.anacal"

statics:
  - "_static/meas_anacal"
