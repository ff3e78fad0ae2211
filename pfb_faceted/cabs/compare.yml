# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-compare:
    info: Compare a run with WSClean's.
    command: pfb-faceted compare
    inputs:
      output-filename:
        info: The start of every output's path. Required.
        dtype: str
        required: true
      pol:
        info: 'The Stokes parameters, as in IQUV, IQU, QU or V. Default: I.'
        dtype: str
      ms:
        info: A Measurement Set; with --run, only if it has moved.
        dtype: List[MS]
        policies:
          repeat: repeat
        writable: true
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
      run:
        info: 'Take this run of ours, and its settings. Default: make one.'
        dtype: str
      wsclean:
        info: 'Take this run of WSClean. Default: make one.'
        dtype: str
      truth:
        info: The true sky in Jy/pixel.
        dtype: File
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
      wsclean-options:
        info: 'How WSClean deconvolves. Default: -multiscale -niter 1000000 -mgain 0.8 -auto-mask 3 -auto-threshold
          1.'
        dtype: str
        category: Obscure
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs:
      comparison:
        dtype: File
        implicit: '{current.output-filename}-comparison.json'
        policies:
          skip: true
