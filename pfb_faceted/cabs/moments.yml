# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-moments:
    info: Map a line's flux, velocity and width.
    command: pfb-faceted moments
    inputs:
      output-filename:
        info: The start of every output's path. Required.
        dtype: str
        required: true
      cube:
        info: A run, whose line cube is taken, or any cube without a continuum. Required.
        dtype: List[str]
        required: true
        policies:
          repeat: repeat
      rest-frequency:
        info: 'That of the spectral line. Default: the data''s own.'
        dtype: Union[float, str]
      velocity-range:
        info: Channels to use, by velocity in km/s.
        dtype: List[Union[float, str]]
        policies:
          repeat: list
      threshold:
        info: 'What a detection must reach at some smoothing. Default: 5, or more in a large cube.'
        dtype: float
      absorption:
        info: Map the absorption in place of the emission.
        dtype: bool
      nthreads:
        info: 'Threads of each rank. Default: its share of the allowed cores.'
        dtype: int
      overwrite:
        info: Replace outputs that exist.
        dtype: bool
      velocity-convention:
        info: 'What a velocity means. Default: radio.'
        dtype: str
        choices:
        - radio
        - optical
        category: Obscure
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs:
      flux-map:
        dtype: File
        implicit: '{current.output-filename}-moments-flux.fits'
        policies:
          skip: true
      flux-error-map:
        dtype: File
        implicit: '{current.output-filename}-moments-flux-error.fits'
        policies:
          skip: true
      velocity-map:
        dtype: File
        implicit: '{current.output-filename}-moments-velocity.fits'
        policies:
          skip: true
      width-map:
        dtype: File
        implicit: '{current.output-filename}-moments-width.fits'
        policies:
          skip: true
      summary:
        dtype: File
        implicit: '{current.output-filename}-moments-summary.json'
        policies:
          skip: true
      mask-cube:
        dtype: File
        implicit: '{current.output-filename}-moments-mask.fits'
        policies:
          skip: true
