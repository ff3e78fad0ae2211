# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-hypersara:
    info: Image all bands jointly with Faceted HyperSARA.
    command: pfb-faceted hypersara
    inputs:
      ms:
        info: Measurement Sets, a quoted pattern, or a store of reduce or of pfb-imaging. Required.
        dtype: List[MS]
        required: true
        policies:
          repeat: repeat
        writable: true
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
      resume:
        info: Continue from PREFIX.checkpoint, on any number of ranks, if it exists.
        dtype: bool
      time-limit:
        info: Save a checkpoint and exit before this much time has passed.
        dtype: Union[float, str]
      mask:
        info: Keep the model within the non-zero pixels of a FITS or CASA image, or within DS9 or CRTF
          regions.
        dtype: Union[File, Directory]
      positivity:
        info: 'Keep the model from going negative. auto lifts that where the data clearly demand it. Default:
          auto.'
        dtype: str
        choices:
        - auto
        - 'on'
        - 'off'
      model-column:
        info: Predict the model into this column of each MS at the end.
        dtype: str
      mds:
        info: Also write the model as pfb-imaging's PREFIX.mds.
        dtype: bool
      regularisation:
        info: 'Above 1 gives a smoother, emptier model; below 1 a closer fit. For the fast solver. Default:
          1.'
        dtype: float
      initial-model:
        info: Start from a model in Jy/pixel, on any grid and bands, or a WSClean source list.
        dtype: str
      full-source-list:
        info: Put the diffuse emission into PREFIX-sources.txt too, as small Gaussians.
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
      checkpoint-every:
        info: 'Major cycles or reweightings between checkpoints. Default: about ten minutes'' worth.'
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
      blocks:
        info: 'What has a noise level or bound of its own, within each spectral window and band. Default:
          scan.'
        dtype: str
        choices:
        - scan
        - set
        - snapshot
        - uv
        category: Obscure
      snapshot:
        info: 'The length of a snapshot block. Default: 600.'
        dtype: Union[float, str]
        category: Obscure
      uv-tiles:
        info: 'Tiles along each side of the uv half-plane''s blocks. Default: 4.'
        dtype: int
        category: Obscure
      trust-weights:
        info: Learn no weights for blocks, baselines or outliers.
        dtype: bool
        category: Obscure
      bounds:
        info: 'pdfb''s first bounds: from the noise, or the residual of NNLS or of --initial-model. Default:
          chi-square, or model with a store of calibrate''s.'
        dtype: str
        choices:
        - chi-square
        - nnls
        - model
        category: Obscure
      fixed-bounds:
        info: Do not adapt pdfb's bounds.
        dtype: bool
        category: Obscure
      reweighting:
        info: 'pdfb''s floors: the noise, or a falling share of each basis''s peak. Default: log-sum.'
        dtype: str
        choices:
        - log-sum
        - adaptive-ppd
        category: Obscure
      solver:
        info: 'pdfb is the published, far slower one. Default: fast.'
        dtype: str
        choices:
        - fast
        - pdfb
        category: Obscure
      reweights:
        info: 'The most reweightings; 0 solves the convex problem. Default: each major cycle from the
          third (fast), 5 (pdfb).'
        dtype: int
        category: Obscure
      max-cycles:
        info: 'The most major cycles of the fast solver. Default: 25.'
        dtype: int
        category: Obscure
      iterations:
        info: Iterations in a minor cycle (fast, default 24), or the most between reweightings (pdfb,
          default 2000).
        dtype: int
        category: Obscure
      tolerance:
        info: Stop at this relative change of the model in a major cycle (fast, default 5e-3) or an iteration
          (pdfb, default 5e-5).
        dtype: float
        category: Obscure
      cold-start:
        info: 'Fit no components: the fast solver''s model is pixels alone.'
        dtype: bool
        category: Obscure
      mask-border:
        info: 'With --like-wsclean: keep the model out of this share of the image at each edge. Default:
          0.'
        dtype: float
        category: Obscure
      mask-horizon:
        info: 'With --like-wsclean: keep the model this far within 90 degrees of the image''s centre.'
        dtype: float
        category: Obscure
      spectral-terms:
        info: 'With --like-wsclean: replace each pixel''s spectrum by a polynomial of so many terms. What
          that does not follow, such as a line, stays in the residual.'
        dtype: int
        category: Obscure
      log-spectra:
        info: 'With --spectral-terms: the polynomial is in the logarithms.'
        dtype: bool
        category: Obscure
      spectral-groups:
        info: 'With --spectral-terms: fit the means of so many groups of bands. Default: each band.'
        dtype: int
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
      low-rank-weight:
        info: 'A factor on the low-rank prior; 0 leaves it out. Default: 1.'
        dtype: float
        category: Obscure
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs:
      model-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-model.fits'
        policies:
          skip: true
        must_exist: false
      image-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-image.fits'
        policies:
          skip: true
        must_exist: false
      residual-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-residual.fits'
        policies:
          skip: true
        must_exist: false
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
      source-list:
        dtype: File
        implicit: '{current.output-filename}-sources.txt'
        policies:
          skip: true
        must_exist: false
      source-table:
        dtype: File
        implicit: '{current.output-filename}-sources.fits'
        policies:
          skip: true
        must_exist: false
      i-model-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-I-model.fits'
        policies:
          skip: true
        must_exist: false
      q-model-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-Q-model.fits'
        policies:
          skip: true
        must_exist: false
      u-model-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-U-model.fits'
        policies:
          skip: true
        must_exist: false
      v-model-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-V-model.fits'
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
      i-residual-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-I-residual.fits'
        policies:
          skip: true
        must_exist: false
      q-residual-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-Q-residual.fits'
        policies:
          skip: true
        must_exist: false
      u-residual-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-U-residual.fits'
        policies:
          skip: true
        must_exist: false
      v-residual-cube:
        dtype: File
        implicit: '{current.output-filename}-cube-V-residual.fits'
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
  pfb-faceted-hypersara-mpi:
    _use: cabs.pfb-faceted-hypersara
    command: mpiexec -n {current.nranks} pfb-faceted hypersara
    inputs:
      nranks:
        info: MPI ranks.
        dtype: int
        default: 2
        policies:
          skip: true
  pfb-faceted-hypersara-slurm:
    _use: cabs.pfb-faceted-hypersara
    backend:
      slurm:
        enable: true
