"""`python -m tangentd`."""

import sys

from tangentd.cli import main

if __name__ == "__main__":
    sys.exit(main())
