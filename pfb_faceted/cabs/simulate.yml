# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-simulate:
    info: Simulate a Measurement Set from a FITS sky.
    command: pfb-faceted simulate
    inputs:
      output-filename:
        info: The start of every output's path. Required.
        dtype: str
        required: true
      sky:
        info: A FITS image in Jy/pixel, or a cube with a plane for each channel. Required.
        dtype: File
        required: true
      pol:
        info: 'The Stokes parameters, as in IQUV, IQU, QU or V. Default: I.'
        dtype: str
      array:
        info: 'An idealised vla-a, vla-b, vla-c or vla-d, or a table of ITRF X Y Z in metres. Default:
          vla-a.'
        dtype: str
      cell-size:
        info: 'The sky''s pixel size. Default: the header''s if it suits the array, else a third of the
          finest fringe.'
        dtype: Union[float, str]
      nchan:
        info: 'Channels. Default: a cube''s planes, or 8.'
        dtype: int
      freq-range:
        info: 'The first and last channel. Default: a cube''s axis, or 1GHz 2GHz.'
        dtype: List[Union[float, str]]
        policies:
          repeat: list
      spectral-index:
        info: 'An image''s index about the first channel: a number or a FITS map. Default: -0.7.'
        dtype: Union[float, str]
      curvature:
        info: 'An image''s spectral curvature, likewise. Default: 0.'
        dtype: Union[float, str]
      rotation-measure:
        info: "Turns an image's Q and U from the first channel on, in rad/m\xB2; likewise. Default: 0."
        dtype: Union[float, str]
      feeds:
        info: 'RR and LL, or XX and YY. Default: circular.'
        dtype: str
        choices:
        - circular
        - linear
      isnr:
        info: 'Input SNR: the visibilities'' rms over the noise''s, in dB. Default: 40.'
        dtype: float
      hours:
        info: 'The length of the track, which is centred on transit. Default: 6.'
        dtype: float
      ntime:
        info: 'Integrations along the track. Default: 120.'
        dtype: int
      ra:
        info: 'Right ascension. Default: 180.'
        dtype: float
      dec:
        info: 'Declination. Default: the array''s latitude.'
        dtype: float
      seed:
        info: 'The noise''s seed. Default: 0.'
        dtype: int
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
      set:
        dtype: MS
        implicit: '{current.output-filename}.ms'
        policies:
          skip: true
      truth-cube:
        dtype: File
        implicit: '{current.output-filename}-truth.fits'
        policies:
          skip: true
