# stimela run polarisation.yml ms=obs.ms prefix=out/obs
_include:
  - (pfb_faceted)cabs/all.yml

opts:
  backend:
    select: native

polarisation:
  info: Image all four Stokes parameters, map the polarisation, and show it on a page.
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
    nx: [image.nx]
    cell-size: [image.cell-size]
    nband: [image.nband]
    fields: [image.fields]
    parallactic: [image.parallactic]
  steps:
    image:
      cab: pfb-faceted-hypersara
      params:
        ms: =LIST(recipe.ms)
        pol: IQUV
        output-filename: =recipe.prefix
        overwrite: true
    maps:
      cab: pfb-faceted-polarisation
      params:
        cube: =recipe.prefix
        output-filename: =recipe.prefix
        overwrite: true
    report:
      cab: pfb-faceted-report
      params:
        run: =recipe.prefix
        output-filename: =recipe.prefix
        overwrite: true
