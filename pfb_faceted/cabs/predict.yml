# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-predict:
    info: Write a model's visibilities into the Measurement Sets.
    command: pfb-faceted predict
    inputs:
      ms:
        info: Measurement Sets, or a quoted pattern. Required.
        dtype: List[MS]
        required: true
        policies:
          repeat: repeat
        writable: true
      model:
        info: A model in Jy/pixel (ours, WSClean's or pfb-imaging's), or a source list. Required.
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
      intervals-out:
        info: 'Snapshots in time, with the prefixes PREFIX-t0000 and so on. Default: 1.'
        dtype: int
      model-column:
        info: 'The column to write; it is created if need be. Default: MODEL_DATA.'
        dtype: str
      mode:
        info: 'Write the model, or a column plus or less it. Default: replace.'
        dtype: str
        choices:
        - replace
        - add
        - subtract
      data-column:
        info: 'The column to add to or subtract from. Default: --model-column itself.'
        dtype: str
      interpolate:
        info: Interpolate the spectrum to each channel, in place of steps at the bands.
        dtype: bool
      nthreads:
        info: 'Threads of each rank. Default: its share of the allowed cores.'
        dtype: int
      overwrite:
        info: Allow DATA or CORRECTED_DATA as --model-column.
        dtype: bool
      correlation:
        info: One correlation in place of Stokes I, with its own flags and weights.
        dtype: str
        category: Obscure
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs: {}
  pfb-faceted-predict-mpi:
    _use: cabs.pfb-faceted-predict
    command: mpiexec -n {current.nranks} pfb-faceted predict
    inputs:
      nranks:
        info: MPI ranks.
        dtype: int
        default: 2
        policies:
          skip: true
  pfb-faceted-predict-slurm:
    _use: cabs.pfb-faceted-predict
    backend:
      slurm:
        enable: true
