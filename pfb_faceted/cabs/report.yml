# `make docs` generates this file from the settings' declarations.
cabs:
  pfb-faceted-report:
    info: Show a run or a comparison on an HTML page.
    command: pfb-faceted report
    inputs:
      run:
        info: The prefix of a run or of a comparison. Required.
        dtype: str
        required: true
      output-filename:
        info: 'Write PREFIX.html. Default: --run.'
        dtype: str
        required: true
      overwrite:
        info: Replace outputs that exist.
        dtype: bool
      config:
        info: Options from a file; those given here win.
        dtype: File
    outputs:
      page:
        dtype: File
        implicit: '{current.output-filename}.html'
        policies:
          skip: true
