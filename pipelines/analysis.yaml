description: survey.yaml, with maps, null tests and correlation functions for each tract.
imports:
  - resource://lsst.meas.anacal/pipelines/survey.yaml
tasks:
  anacalMap:
    class: lsst.meas.anacal.tasks.AnacalMapTask
  anacalDiagnostics:
    class: lsst.meas.anacal.tasks.AnacalDiagnosticsTask
  anacalCorrelate:
    class: lsst.meas.anacal.tasks.AnacalCorrelateTask
contracts:
  - contract: anacalMap.is_run_by(anacalShear)
    msg: anacalMap names an estimator or a sample that anacalShear does not run.
  - contract: anacalCorrelate.is_run_by(anacalShear)
    msg: anacalCorrelate names an estimator or a sample that anacalShear does not run.
