description: The LSSTCam DRP pipeline, with shear in a step of its own after step3a-coadd-tracts.
instrument: lsst.obs.lsst.LsstCam
imports:
  - $DRP_PIPE_DIR/pipelines/LSSTCam/DRP.yaml
  - resource://lsst.meas.anacal/pipelines/anacal.yaml
tasks:
  anacalMeasure:
    class: lsst.meas.anacal.tasks.AnacalMeasureTask
    config:
      release: drp
      stars.enabled: true
subsets:
  step3e-anacal-tracts:
    subset:
      - anacalMeasure
      - anacalShear
    description: Shear from the cell coadds of step3a-coadd-tracts, one tract at a time.
steps:
  - label: step3e-anacal-tracts
    dimensions: [tract]
