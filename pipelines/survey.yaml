description: anacal.yaml, and the sum of all tracts.
imports:
  - resource://lsst.meas.anacal/pipelines/anacal.yaml
tasks:
  anacalSurvey:
    class: lsst.meas.anacal.tasks.AnacalSurveyTask
contracts:
  - anacalSurvey.connections.tracts == anacalShear.connections.shear
