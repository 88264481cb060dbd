# One scale for every patch, in seeing of 1.0 to 1.2 arcsec:  pipetask run -C anacalMeasure:poor_seeing.py

# By default each patch's scale is chosen from its PSFs.
# The shapelets must be wider than the PSF. About 0.65 times the FWHM is best, and half of it is the least.
config.sigma_h = 0.7
