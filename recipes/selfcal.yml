# stimela run selfcal.yml ms=obs.ms prefix=out/obs
_include:
  - (pfb_faceted)cabs/all.yml
  - (cultcargo)quartical.yml

opts:
  backend:
    select: native

selfcal:
  info: >
    Image, predict, solve with QuartiCal and image again, into PREFIX-before and PREFIX-after.
    It writes MODEL_DATA and QuartiCal's flags into the set.
  inputs:
    ms:
      info: The Measurement Set.
      dtype: MS
      required: true
    prefix:
      info: The start of every output's path.
      dtype: str
      required: true
  aliases:
    nx: [before.nx, after.nx]
    cell-size: [before.cell-size, after.cell-size]
    nband: [before.nband, after.nband]
    time-interval: [solve.G.time_interval]
    gain-type: [solve.G.type]
  defaults:
    time-interval: "0"
    gain-type: diag_complex
  steps:
    before:
      cab: pfb-faceted-hypersara
      params:
        ms: =LIST(recipe.ms)
        data-column: DATA
        output-filename: "{recipe.prefix}-before"
        overwrite: true
    predict:
      cab: pfb-faceted-predict
      params:
        ms: =LIST(recipe.ms)
        model: =steps.before.model-cube
        interpolate: true
    solve:
      cab: quartical
      params:
        input_ms.path: =recipe.ms
        input_model.recipe: MODEL_DATA
        solver.terms: [G]
        solver.iter_recipe: [50]
        G.freq_interval: "0"
        output.gain_directory: "{recipe.prefix}-gains.qc"
        output.log_directory: "{recipe.prefix}-logs.qc"
        output.overwrite: true
    after:
      cab: pfb-faceted-hypersara
      params:
        ms: =LIST(recipe.ms)
        gain-table: ["{recipe.prefix}-gains.qc/G"]
        output-filename: "{recipe.prefix}-after"
        overwrite: true
