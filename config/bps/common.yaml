# What every site shares. Give the rest on the command line:
#   bps submit SITE.yaml -b REPOSITORY -i INPUT_COLLECTION -o OUTPUT_COLLECTION [-d QUERY] [-p PIPELINE]
# For a data release, add:  --extra-qgraph-options "-c anacalMeasure:release=dp2"
pipelineYaml: resource://lsst.meas.anacal/pipelines/survey.yaml
project: meas_anacal
campaign: shear
payload:
  payloadName: anacal
  dataQuery: ""
# In MB. A patch of four bands and a tract of 100 patches each fit.
requestMemory: 2048
finalJob:
  requestCpus: 1
  requestMemory: 2048
