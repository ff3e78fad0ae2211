# stimela run image.yml ms=obs.ms prefix=out/obs
_include:
  - (pfb_faceted)cabs/all.yml

opts:
  backend:
    select: native

image:
  info: Image a set, and show the result on a page.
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
  steps:
    image:
      cab: pfb-faceted-hypersara
      params:
        ms: =LIST(recipe.ms)
        output-filename: =recipe.prefix
        overwrite: true
    report:
      cab: pfb-faceted-report
      params:
        run: =recipe.prefix
        output-filename: =recipe.prefix
        overwrite: true
