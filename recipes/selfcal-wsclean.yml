# stimela run selfcal-wsclean.yml ms=obs.ms prefix=out/obs size=2048 scale=2asec
_include:
  - (cultcargo)wsclean.yml
  - (cultcargo)quartical.yml

opts:
  backend:
    select: native

# This is the only line that differs from a recipe for WSClean.
cabs:
  wsclean:
    command: pfb-wsclean

lib:
  steps:
    image:
      cab: wsclean
      params:
        ms: =LIST(recipe.ms)
        size: =recipe.size
        scale: =recipe.scale
        column: CORRECTED_DATA
        nchan: 4
        join-channels: true
        fit-spectral-pol: 2
        weight: briggs 0
        niter: 100000
        mgain: 0.8
        auto-mask: 5
        auto-threshold: 1
    solve:
      cab: quartical
      params:
        input_ms.path: =recipe.ms
        input_model.recipe: MODEL_DATA
        solver.terms: [G]
        solver.iter_recipe: [50]
        G.type: diag_complex
        G.time_interval: "0"
        G.freq_interval: "0"
        output.products: [corrected_data]
        output.columns: [CORRECTED_DATA]
        output.gain_directory: "{recipe.prefix}-gains.qc"
        output.log_directory: "{recipe.prefix}-logs.qc"
        output.overwrite: true

selfcal-wsclean:
  info: >
    Two rounds of self-calibration with cult-cargo's WSClean cab and QuartiCal, into PREFIX-0 to
    PREFIX-2. It writes MODEL_DATA, CORRECTED_DATA and QuartiCal's flags into the set.
  inputs:
    ms:
      info: The Measurement Set.
      dtype: MS
      required: true
    prefix:
      info: The start of every output's path.
      dtype: str
      required: true
    size:
      info: The image's side in pixels.
      dtype: int
      required: true
    scale:
      info: The pixel size, as in 2asec.
      dtype: str
      required: true
  steps:
    image-0:
      _use: lib.steps.image
      params:
        prefix: "{recipe.prefix}-0"
        column: DATA
    solve-1:
      _use: lib.steps.solve
    image-1:
      _use: lib.steps.image
      params:
        prefix: "{recipe.prefix}-1"
    solve-2:
      _use: lib.steps.solve
    image-2:
      _use: lib.steps.image
      params:
        prefix: "{recipe.prefix}-2"
