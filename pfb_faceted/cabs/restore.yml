# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-restore:
    info: Restore a run's model with another beam.
    command: pfb-faceted restore
    inputs:
      output-filename:
        info: The start of every output's path. Required.
        dtype: str
        required: true
      model:
        info: The run whose model and residual images are restored. Required.
        dtype: str
        required: true
      pol:
        info: 'The Stokes parameters, as in IQUV, IQU, QU or V. Default: I.'
        dtype: str
      beam:
        info: 'FWHMs in arcsec and an angle in degrees. Default: each band''s fitted beam.'
        dtype: List[Union[float, str]]
        policies:
          repeat: list
      common-beam:
        info: Use the smallest beam that holds every band's.
        dtype: bool
      nthreads:
        info: 'Threads of each rank. Default: its share of the allowed cores.'
        dtype: int
      overwrite:
        info: Replace outputs that exist.
        dtype: bool
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs:
      image-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-image.fits'
        policies:
          skip: true
        must_exist: false
      i-image-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-I-image.fits'
        policies:
          skip: true
        must_exist: false
      q-image-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-Q-image.fits'
        policies:
          skip: true
        must_exist: false
      u-image-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-U-image.fits'
        policies:
          skip: true
        must_exist: false
      v-image-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-V-image.fits'
        policies:
          skip: true
        must_exist: false
