"""From each Rubin or FITS image type to one plain record of arrays, PSFs and geometry."""
