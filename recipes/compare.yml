# stimela run compare.yml ms=obs.ms prefix=out/obs nx=1024 cell-size=0.3 nband=4
_include:
  - (pfb_faceted)cabs/all.yml
  - (cultcargo)wsclean.yml

opts:
  backend:
    select: native

compare:
  info: Image DATA with both imagers on one grid, and show the comparison on a page.
  inputs:
    ms:
      info: The Measurement Set.
      dtype: MS
      required: true
    prefix:
      info: The start of every output's path.
      dtype: str
      required: true
    nx:
      info: The image's side in pixels.
      dtype: int
      required: true
    cell-size:
      info: The pixel in arcsec.
      dtype: float
      required: true
    nband:
      info: Bands, at least two.
      dtype: int
      default: 4
  aliases:
    truth: [compare.truth]
  steps:
    ours:
      cab: pfb-faceted-hypersara
      params:
        ms: =LIST(recipe.ms)
        data-column: DATA
        nx: =recipe.nx
        cell-size: =recipe.cell-size
        nband: =recipe.nband
        output-filename: =recipe.prefix
        overwrite: true
    theirs:
      cab: wsclean
      params:
        ms: =LIST(recipe.ms)
        prefix: "{recipe.prefix}-wsclean"
        size: =recipe.nx
        scale: "{recipe.cell-size}asec"
        nchan: =recipe.nband
        multi.chan: true
        join-channels: true
        weight: briggs 0
        no-mf-weighting: true
        use-wgridder: true
        multiscale: true
        niter: 1000000
        mgain: 0.8
        auto-mask: 3
        auto-threshold: 1
        no-update-model-required: true
    compare:
      cab: pfb-faceted-compare
      params:
        run: =recipe.prefix
        wsclean: "{recipe.prefix}-wsclean"
        output-filename: =recipe.prefix
        overwrite: true
    report:
      cab: pfb-faceted-report
      params:
        run: =recipe.prefix
        output-filename: =recipe.prefix
        overwrite: true
