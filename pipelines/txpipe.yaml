description: Added noise, and the export anacal_txpipe, on which hard cuts are safe.
imports:
  - resource://lsst.meas.anacal/pipelines/anacal.yaml
tasks:
  anacalMeasure:
    class: lsst.meas.anacal.tasks.AnacalMeasureTask
    config:
      added_noise: true
  anacalShear:
    class: lsst.meas.anacal.tasks.AnacalShearTask
    config:
      estimators: [exact]
      txpipe_estimator: exact
