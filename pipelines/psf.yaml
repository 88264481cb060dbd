description: survey.yaml, with stars, tests of the PSF model and of the shear, and the slopes of the PSF with colour.
imports:
  - resource://lsst.meas.anacal/pipelines/survey.yaml
tasks:
  anacalMeasureStars:
    class: lsst.meas.anacal.tasks.measure_stars.AnacalMeasureStarsTask
  anacalStars:
    class: lsst.meas.anacal.tasks.stars.AnacalStarsTask
  anacalPsfTests:
    class: lsst.meas.anacal.tasks.psf_tests.AnacalPsfTestsTask
  anacalDiagnostics:
    class: lsst.meas.anacal.tasks.AnacalDiagnosticsTask
subsets:
  stars:
    subset:
      - anacalMeasureStars
      - anacalStars
      - anacalPsfTests
    description: The tasks to add to a run that has its shear already.
contracts:
  # A subset drops a contract only if it names a dropped task with a dot after it, so each one here does.
  # The second half raises, naming the fields that differ.
  - >-
    anacalMeasureStars.connections.noise == anacalMeasure.connections.noise
    and anacalMeasureStars.follows(anacalMeasure)
  - contract: anacalShear.connections.shear == anacalPsfTests.connections.shear and anacalPsfTests.is_run_by(anacalShear)
    msg: anacalPsfTests names an estimator, a sample or a table that anacalShear does not make.
