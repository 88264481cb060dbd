"""``python -m lsst.meas.anacal.cli``."""

from .main import main

if __name__ == "__main__":
    main()
