# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-polarisation:
    info: Map the polarised intensity, angle and rotation measure.
    command: pfb-faceted polarisation
    inputs:
      output-filename:
        info: The start of every output's path. Required.
        dtype: str
        required: true
      cube:
        info: A run of ours or of WSClean's with Q and U, or one cube that holds them. Required.
        dtype: str
        required: true
      threshold:
        info: 'Map the pixels whose polarised intensity is this many times its error. Default: 6.'
        dtype: float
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
        implicit: '{current.output-filename}-polarisation-intensity.fits'
        policies:
          skip: true
      fraction-map:
        dtype: File
        implicit: '{current.output-filename}-polarisation-fraction.fits'
        policies:
          skip: true
      angle-map:
        dtype: File
        implicit: '{current.output-filename}-polarisation-angle.fits'
        policies:
          skip: true
      rm-map:
        dtype: File
        implicit: '{current.output-filename}-polarisation-rm.fits'
        policies:
          skip: true
      rm-error-map:
        dtype: File
        implicit: '{current.output-filename}-polarisation-rm-error.fits'
        policies:
          skip: true
      summary:
        dtype: File
        implicit: '{current.output-filename}-polarisation-summary.json'
        policies:
          skip: true
      q-cube:
        dtype: File
        implicit: '{current.output-filename}-polarisation-Q.fits'
        policies:
          skip: true
      u-cube:
        dtype: File
        implicit: '{current.output-filename}-polarisation-U.fits'
        policies:
          skip: true
      frequencies:
        dtype: File
        implicit: '{current.output-filename}-polarisation-frequencies.txt'
        policies:
          skip: true
