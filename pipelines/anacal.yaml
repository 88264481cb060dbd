description: Weak-lensing shear from deep_coadd cell coadds. It needs no Rubin stack.
tasks:
  anacalMeasure:
    class: lsst.meas.anacal.tasks.AnacalMeasureTask
  anacalShear:
    class: lsst.meas.anacal.tasks.AnacalShearTask
contracts:
  - anacalShear.connections.modes == anacalMeasure.connections.modes
  # The call raises, naming the cause, if a weight, a sample or the export does not suit the measurement. It is
  # joined to a comparison because a subset of the tasks drops only contracts that hold "label.", with the dot.
  - anacalShear.connections.noise == anacalMeasure.connections.noise and anacalShear.accepts(anacalMeasure)
