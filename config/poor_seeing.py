# For seeing of 1.0 to 1.4 arcsec:  pipetask run -C anacalMeasure:poor_seeing.py

# The shapelets must be wider than the PSF. About 0.65 times the FWHM is best, and half of it is the least.
config.sigma_h = 0.7
