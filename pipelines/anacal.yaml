description: Weak-lensing shear from deep_coadd cell coadds. It needs no Rubin stack.
tasks:
  anacalMeasure:
    class: lsst.meas.anacal.tasks.AnacalMeasureTask
  anacalShear:
    class: lsst.meas.anacal.tasks.AnacalShearTask
contracts:
  - anacalShear.connections.modes == anacalMeasure.connections.modes
  - anacalShear.connections.noise == anacalMeasure.connections.noise
  # This raises, naming the cause, if a weight, a sample or the export does not suit the measurement.
  - anacalShear.accepts(anacalMeasure)
