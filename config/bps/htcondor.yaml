# HTCondor, through lsst.ctrl.bps.htcondor.
includeConfigs:
  - resource://lsst.meas.anacal/config/bps/common.yaml
wmsServiceClass: lsst.ctrl.bps.htcondor.HTCondorService
# A patch takes seconds, about as long as starting a job, so each job does a whole tract.
clusterAlgorithm: lsst.ctrl.bps.quantum_clustering_funcs.dimension_clustering
cluster:
  anacalTract:
    pipetasks: anacalMeasure, anacalShear
    dimensions: skymap, tract
