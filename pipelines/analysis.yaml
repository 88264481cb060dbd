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
  # Naming a field of anacalShear lets the middleware drop these when that task is left out.
  - contract: anacalShear.estimators and anacalMap.is_run_by(anacalShear)
    msg: anacalMap names an estimator or a sample that anacalShear does not run.
  - contract: anacalShear.estimators and anacalCorrelate.is_run_by(anacalShear)
    msg: anacalCorrelate names an estimator or a sample that anacalShear does not run.
