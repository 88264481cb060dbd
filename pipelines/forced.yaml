description: Modes and fluxes at the positions of another catalog. They carry no detection response.
imports:
  - resource://lsst.meas.anacal/pipelines/anacal.yaml
tasks:
  anacalMeasure:
    class: lsst.meas.anacal.tasks.AnacalMeasureTask
    config:
      forced: true
      connections.modes: anacal_forced_modes
      connections.noise: anacal_forced_noise
  anacalShear:
    class: lsst.meas.anacal.tasks.AnacalShearTask
    config:
      estimators: [forced]
      connections.modes: anacal_forced_modes
      connections.noise: anacal_forced_noise
      connections.objects: anacal_forced_object
      connections.shear: anacal_forced_shear
