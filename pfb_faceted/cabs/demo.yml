# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-demo:
    info: Simulate, image and draw a radio galaxy.
    command: pfb-faceted demo
    inputs:
      output-filename:
        info: 'The start of every output''s path. Default: demo/demo.'
        dtype: str
        required: true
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
      picture:
        dtype: File
        implicit: '{current.output-filename}.png'
        policies:
          skip: true
