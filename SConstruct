# -*- python -*-
from lsst.sconsUtils import scripts

scripts.BasicSConstruct("meas_anacal", disableCc=True, noCfgFile=True)
