"""`python -m pfb_faceted` is `pfb-faceted`."""

from pfb_faceted.cli.main import main

main()
