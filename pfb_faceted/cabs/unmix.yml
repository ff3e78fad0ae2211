# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-unmix:
    info: Map the abundances of given spectra.
    command: pfb-faceted unmix
    inputs:
      output-filename:
        info: The start of every output's path. Required.
        dtype: str
        required: true
      cube:
        info: A run's model, or any cube with one beam. Required.
        dtype: List[str]
        required: true
        policies:
          repeat: repeat
      spectra:
        info: A column for each spectrum.
        dtype: File
      pixels:
        info: Take this pixel's spectrum. Repeat it for several.
        dtype: List[str]
        policies:
          repeat: repeat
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
      abundance-map:
        dtype: File
        implicit: '{current.output-filename}-unmix-abundance.fits'
        policies:
          skip: true
      residual-map:
        dtype: File
        implicit: '{current.output-filename}-unmix-residual.fits'
        policies:
          skip: true
      summary:
        dtype: File
        implicit: '{current.output-filename}-unmix-summary.json'
        policies:
          skip: true
