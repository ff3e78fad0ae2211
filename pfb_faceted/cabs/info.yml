# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-info:
    info: Show what the Measurement Sets hold, the plan and its memory.
    command: pfb-faceted info
    inputs:
      ms:
        info: Measurement Sets, a quoted pattern, or a store of reduce or of pfb-imaging. Required.
        dtype: List[MS]
        required: true
        policies:
          repeat: repeat
      pol:
        info: 'The Stokes parameters, as in IQUV, IQU, QU or V. Default: I.'
        dtype: str
      fields:
        info: The field's name or number; needed when an MS holds several. With --beam, a list.
        dtype: List[Union[int, str]]
        policies:
          repeat: repeat
      spws:
        info: 'Spectral windows and their channels, as in 0,2~5 or 0:5~60. Default: all.'
        dtype: List[Union[int, str]]
        policies:
          repeat: repeat
      scans:
        info: 'Scan numbers, as in 1,4~7. Default: all.'
        dtype: List[Union[int, str]]
        policies:
          repeat: repeat
      timerange:
        info: Times in CASA's syntax, as in 09:10:00~09:40:00 or >2024/01/31/09:10:00.
        dtype: str
      timesteps:
        info: Integrations of each MS, counted from 0, as in 0~99; *^2 is the even.
        dtype: Union[int, str]
      antennas:
        info: Antennas and baselines in CASA's syntax, as in !ea05, 0~9& or >200m.
        dtype: Union[int, str]
      freq-range:
        info: Channels to use, in Hz or with a unit.
        dtype: List[Union[float, str]]
        policies:
          repeat: list
      parallactic:
        info: 'The data are in the feeds'' frame: allow for the parallactic angle.'
        dtype: bool
      rest-frequency:
        info: 'That of the spectral line. Default: the data''s own.'
        dtype: Union[float, str]
      velocity-range:
        info: Channels to use, by velocity in km/s.
        dtype: List[Union[float, str]]
        policies:
          repeat: list
      nx:
        info: 'Image width in pixels. Default: --ny, or the primary beam within a limit.'
        dtype: int
      ny:
        info: 'Image height in pixels. Default: --nx.'
        dtype: int
      cell-size:
        info: 'Pixel size. Default: a third of the finest fringe.'
        dtype: Union[float, str]
      nband:
        info: 'Bands in the cube. Default: about one for each 5 % in frequency, up to 16; for muffin,
          one for each channel.'
        dtype: int
      band-edges:
        info: 'In place of --nband: the bands'' limits. Channels outside them are not used.'
        dtype: List[Union[float, str]]
        policies:
          repeat: ','
      channels-per-band:
        info: In place of --nband; 1 makes a band of each channel.
        dtype: int
      spectral-frame:
        info: 'Convert each integration''s frequencies. auto takes LSRK if a line would drift by a tenth
          of a band; none neither converts nor resamples. Default: auto.'
        dtype: str
        choices:
        - auto
        - lsrk
        - barycentric
        - none
      phase-centre:
        info: 'The image''s centre, in the first MS''s frame. Default: that MS''s.'
        dtype: List[Union[float, str]]
        policies:
          repeat: list
      data-column:
        info: 'A column, or a difference as in DATA-MODEL_DATA. Default: CORRECTED_DATA if it is there
          and no gains are given, else DATA.'
        dtype: str
      gain-table:
        info: 'QuartiCal''s gains, to apply while reading: one table for every MS, or one for each.'
        dtype: List[str]
        policies:
          repeat: repeat
      uv-range:
        info: uv distances to use, in wavelengths.
        dtype: List[Union[float, str]]
        policies:
          repeat: list
      beam:
        info: 'The primary beam: airy, gaussian, vla, meerkat or a FITS cube. Several fields then make
          a mosaic.'
        dtype: str
      dde-table:
        info: 'Direction-dependent gains: a store of calibrate''s, or a term of QuartiCal''s.'
        dtype: str
      directions:
        info: Where QuartiCal's gains hold; once for each direction.
        dtype: List[str]
        policies:
          repeat: repeat
      max-memory:
        info: 'Memory of each rank; what does not fit goes to --scratch. Default: the machine''s.'
        dtype: Union[float, str]
      weighting:
        info: 'Shapes the dirty, PSF, residual and restored images, never the model. Default: briggs.'
        dtype: str
        choices:
        - natural
        - uniform
        - briggs
      robustness:
        info: 'Briggs''s parameter. Default: 0.'
        dtype: float
      taper:
        info: Taper the weighting by a Gaussian with this FWHM on the sky.
        dtype: Union[float, str]
      ranks:
        info: 'Show the tiles, memory and traffic of this many MPI ranks. Default: 1.'
        dtype: int
      nthreads:
        info: 'Threads of each rank. Default: its share of the allowed cores.'
        dtype: int
      correlation:
        info: One correlation in place of Stokes I, with its own flags and weights.
        dtype: str
        category: Obscure
      velocity-convention:
        info: 'What a velocity means. Default: radio.'
        dtype: str
        choices:
        - radio
        - optical
        category: Obscure
      facets:
        info: 'Facets down and across; 1 1 is HyperSARA. Default: one for each 256 pixels.'
        dtype: List[int]
        policies:
          repeat: list
        category: Obscure
      overlap:
        info: 'The share of a facet''s side that it has in common with its neighbour. Default: 0.2.'
        dtype: float
        category: Obscure
      subcubes:
        info: 'Interleaved groups of bands that are solved apart. Default: one for each 32 bands.'
        dtype: int
        category: Obscure
      facet-workers:
        info: 'Ranks that hold only image tiles. Default: each rank does both.'
        dtype: int
        category: Obscure
      data-workers:
        info: 'Ranks that hold only visibilities: the rest.'
        dtype: int
        category: Obscure
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs: {}
