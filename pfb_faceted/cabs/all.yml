# `make docs` generates this file from the settings' declarations.
_include:
- hypersara.yml
- sara.yml
- calibrate.yml
- muffin.yml
- dirty.yml
- predict.yml
- reduce.yml
- restore.yml
- moments.yml
- polarisation.yml
- spi.yml
- unmix.yml
- compare.yml
- report.yml
- info.yml
- simulate.yml
- demo.yml
