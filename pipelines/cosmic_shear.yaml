description: survey.yaml, and the correlations of every pair of samples across all tracts.
imports:
  - resource://lsst.meas.anacal/pipelines/survey.yaml
tasks:
  anacalDataVector:
    class: lsst.meas.anacal.tasks.AnacalDataVectorTask
contracts:
  - anacalDataVector.connections.tracts == anacalShear.connections.shear
  - contract: anacalDataVector.estimator in anacalShear.estimators
    msg: anacalDataVector names an estimator that anacalShear does not run.
