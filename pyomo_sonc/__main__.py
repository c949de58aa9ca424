"""`python -m pyomo_sonc` is the same as `pyomo-sonc`."""

import sys

from pyomo_sonc.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
