# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-spi:
    info: Map the spectral index and curvature.
    command: pfb-faceted spi
    inputs:
      output-filename:
        info: The start of every output's path. Required.
        dtype: str
        required: true
      cube:
        info: A run's restored images, or any cube. Required.
        dtype: List[str]
        required: true
        policies:
          repeat: repeat
      threshold:
        info: 'Fit the pixels whose mean brightness is this many times a band''s noise. Default: 5.'
        dtype: float
      reference-frequency:
        info: 'Where the index holds. Default: the bands'' geometric mean.'
        dtype: Union[float, str]
      no-curvature:
        info: Fit a plain power law.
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
      intensity-map:
        dtype: File
        implicit: '{current.output-filename}-spi-intensity.fits'
        policies:
          skip: true
      index-map:
        dtype: File
        implicit: '{current.output-filename}-spi-index.fits'
        policies:
          skip: true
      index-error-map:
        dtype: File
        implicit: '{current.output-filename}-spi-index-error.fits'
        policies:
          skip: true
      curvature-map:
        dtype: File
        implicit: '{current.output-filename}-spi-curvature.fits'
        policies:
          skip: true
      curvature-error-map:
        dtype: File
        implicit: '{current.output-filename}-spi-curvature-error.fits'
        policies:
          skip: true
      summary:
        dtype: File
        implicit: '{current.output-filename}-spi-summary.json'
        policies:
          skip: true
