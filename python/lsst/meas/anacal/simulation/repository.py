"""The names that scripts copied from the first release's tutorial import from here.

They now live in `lsst.meas.anacal.ingest.repository`. Nothing in the package imports this module.
"""

from ..ingest.repository import make_cell_coadd, open_repository, put_tract

__all__ = ["make_cell_coadd", "open_repository", "put_tract"]
