# stimela run image-mpi.yml ms=obs.ms prefix=out/obs nranks=8
_include:
  - (pfb_faceted)cabs/all.yml

opts:
  backend:
    select: native

image-mpi:
  info: Image a set on several MPI ranks, continuing from a checkpoint if there is one.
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
    nranks: [image.nranks]
    nx: [image.nx]
    cell-size: [image.cell-size]
    nband: [image.nband]
    fields: [image.fields]
  steps:
    image:
      cab: pfb-faceted-hypersara-mpi
      params:
        ms: =LIST(recipe.ms)
        output-filename: =recipe.prefix
        resume: true
        overwrite: true
