# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-dirty:
    info: Make dirty images and PSFs.
    command: pfb-faceted dirty
    inputs:
      ms:
        info: Measurement Sets, a quoted pattern, or a store of reduce or of pfb-imaging. Required.
        dtype: List[MS]
        required: true
        policies:
          repeat: repeat
      output-filename:
        info: The start of every output's path. Required.
        dtype: str
        required: true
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
      max-memory:
        info: 'Memory of each rank; what does not fit goes to --scratch. Default: the machine''s.'
        dtype: Union[float, str]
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
      intervals-out:
        info: 'Snapshots in time, with the prefixes PREFIX-t0000 and so on. Default: 1.'
        dtype: int
      beam-cut:
        info: 'Blank the restored images where the primary beam is weaker. Default: 0.1.'
        dtype: float
      restoring-beam:
        info: 'FWHMs in arcsec and an angle in degrees. Default: fitted to each PSF.'
        dtype: List[Union[float, str]]
        policies:
          repeat: list
      circular-beam:
        info: Fit a round restoring beam.
        dtype: bool
      nthreads:
        info: 'Threads of each rank. Default: its share of the allowed cores.'
        dtype: int
      overwrite:
        info: Replace outputs that exist.
        dtype: bool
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
      scratch:
        info: 'Where visibilities and cubes that do not fit are kept. Default: beside the outputs.'
        dtype: str
        category: Obscure
      like-wsclean:
        info: Make the imaging weights, the uv range, the beams and the MFS images by WSClean's rules.
        dtype: bool
        category: Obscure
      mf-weighting:
        info: 'With --like-wsclean: count the weights of all bands together.'
        dtype: bool
        category: Obscure
      weighting-grid:
        info: 'With --like-wsclean: the size of its grid. Default: 1.2 times the image''s.'
        dtype: List[int]
        policies:
          repeat: list
        category: Obscure
      rank-filter:
        info: 'With --like-wsclean: its weighting rank filter. Default: 3 16.'
        dtype: List[float]
        policies:
          repeat: list
        category: Obscure
      tukey-tapers:
        info: 'With --like-wsclean: the widths of the transitions at the ends of --uv-range.'
        dtype: List[Union[float, str]]
        policies:
          repeat: list
        category: Obscure
      weights-of:
        info: 'With --like-wsclean: the parameters or correlations whose weights its grid counts. Default:
          the first that is imaged.'
        dtype: List[str]
        policies:
          repeat: repeat
        category: Obscure
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs:
      dirty-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-dirty.fits'
        policies:
          skip: true
        must_exist: false
      psf-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-psf.fits'
        policies:
          skip: true
        must_exist: false
      summary:
        dtype: File
        implicit: '{current.output-filename}-summary.json'
        policies:
          skip: true
        must_exist: false
      i-dirty-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-I-dirty.fits'
        policies:
          skip: true
        must_exist: false
      q-dirty-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-Q-dirty.fits'
        policies:
          skip: true
        must_exist: false
      u-dirty-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-U-dirty.fits'
        policies:
          skip: true
        must_exist: false
      v-dirty-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-V-dirty.fits'
        policies:
          skip: true
        must_exist: false
  pfb-faceted-dirty-mpi:
    _use: cabs.pfb-faceted-dirty
    command: mpiexec -n {current.nranks} pfb-faceted dirty
    inputs:
      nranks:
        info: MPI ranks.
        dtype: int
        default: 2
        policies:
          skip: true
  pfb-faceted-dirty-slurm:
    _use: cabs.pfb-faceted-dirty
    backend:
      slurm:
        enable: true
