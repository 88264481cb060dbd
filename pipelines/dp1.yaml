description: Rubin's DP1, whose deep_coadd is an ExposureF. It needs the Rubin stack.
imports:
  - resource://lsst.meas.anacal/pipelines/survey.yaml
tasks:
  anacalMeasure:
    class: lsst.meas.anacal.tasks.AnacalMeasureTask
    config:
      release: dp1
