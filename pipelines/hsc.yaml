description: HSC and DP0.2, whose deepCoadd_calexp is an ExposureF. It needs the Rubin stack.
imports:
  - resource://lsst.meas.anacal/pipelines/survey.yaml
tasks:
  anacalMeasure:
    class: lsst.meas.anacal.tasks.AnacalMeasureTask
    config:
      release: hsc
