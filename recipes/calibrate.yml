# stimela run calibrate.yml ms=obs.ms prefix=out/obs dde-degree=1
_include:
  - (pfb_faceted)cabs/all.yml

opts:
  backend:
    select: native

calibrate:
  info: >
    Solve for gains and an image into PREFIX-gains, image with those gains into PREFIX, and show
    the gains on a page. The set is only read.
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
    nx: [solve.nx, image.nx]
    cell-size: [solve.cell-size, image.cell-size]
    nband: [solve.nband, image.nband]
    fields: [solve.fields, image.fields]
    beam: [solve.beam, image.beam]
    interval: [solve.interval]
    dde-degree: [solve.dde-degree]
  steps:
    solve:
      cab: pfb-faceted-calibrate
      params:
        ms: =LIST(recipe.ms)
        output-filename: "{recipe.prefix}-gains"
        overwrite: true
    image:
      cab: pfb-faceted-hypersara
      params:
        ms: =LIST(recipe.ms)
        dde-table: =steps.solve.gains
        output-filename: =recipe.prefix
        overwrite: true
    report:
      cab: pfb-faceted-report
      params:
        run: "{recipe.prefix}-gains"
        output-filename: "{recipe.prefix}-gains"
        overwrite: true
