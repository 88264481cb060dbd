# TXPipe's stage settings for anacal_txpipe. Fill in the first three, and list only the bands that you measured.
TXIngestAnacal:
  butler_config_file: repo/butler.yaml
  collections: anacal
  # Without this list the stage reads only the tracts of DP1.
  select_tracts: [0]
  # The stage's route through a FITS file writes no rows.
  use_butler: true
  butler_object_name: anacal_txpipe
  prefix: fpfs
  scale: gauss2
  bands: [g, r, i, z]
  # The stage's default is 0.2. If the two stages differ, the selection response is wrong by their ratio.
  delta_gamma: 0.01

TXSourceSelectorAnaCal:
  delta_gamma: 0.01
  bands: [g, r, i, z]
  # This bins by the zmode columns, which need anacalShear's txpipe_redshift.
  input_pz: true
  source_zbin_edges: [0.3, 0.6, 0.9, 1.2, 1.5, 2.0]

# The export has West as x and North as y, as TreeCorr does.
TXTwoPoint:
  flip_g1: false
  flip_g2: false

# HEALPix has South as x and East as y.
TXTwoPointFourier:
  flip_g1: true
  flip_g2: false
