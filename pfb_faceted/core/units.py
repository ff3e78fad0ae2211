"""The sizes of units, by their names in lower case. `--help` loads this, so it imports nothing."""

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
