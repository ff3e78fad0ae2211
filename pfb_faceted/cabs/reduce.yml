# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-reduce:
    info: Grid the visibilities into a small store to image from.
    command: pfb-faceted reduce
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
      dde-table:
        info: 'Direction-dependent gains: a store of calibrate''s, or a term of QuartiCal''s.'
        dtype: str
      directions:
        info: Where QuartiCal's gains hold; once for each direction.
        dtype: List[str]
        policies:
          repeat: repeat
      keep:
        info: 'The paper''s P: keep the heaviest uv cells that hold this share of the weight. Default:
          1.'
        dtype: float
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
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs:
      store:
        dtype: MS
        implicit: '{current.output-filename}.reduced'
        policies:
          skip: true
  pfb-faceted-reduce-mpi:
    _use: cabs.pfb-faceted-reduce
    command: mpiexec -n {current.nranks} pfb-faceted reduce
    inputs:
      nranks:
        info: MPI ranks.
        dtype: int
        default: 2
        policies:
          skip: true
  pfb-faceted-reduce-slurm:
    _use: cabs.pfb-faceted-reduce
    backend:
      slurm:
        enable: true
