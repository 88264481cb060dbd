description: Rubin's DP2, whose deep_coadd is a CellCoadd. It needs lsst.skymap.
imports:
  - resource://lsst.meas.anacal/pipelines/survey.yaml
tasks:
  anacalMeasure:
    class: lsst.meas.anacal.tasks.AnacalMeasureTask
    config:
      release: dp2
