# Mask the bright stars of a table of your own:  pipetask run -C anacalMeasure:bright_stars.py
# With Rubin's reference catalog, the first line alone is enough.

config.stars.enabled = True

# One ArrowAstropy table for each tract, with ra and dec in degrees and a flux in nJy.
config.stars.format = "table"
config.connections.stars = "bright_stars"
config.stars.flux_column = "flux"

# Stars brighter than magnitude 18 get a circle of 4 arcsec, which grows by 0.15 dex for each magnitude.
config.stars.max_magnitude = 18.0
config.stars.radius = 4.0
config.stars.slope = 0.15
