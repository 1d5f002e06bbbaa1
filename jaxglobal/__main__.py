"""`python -m jaxglobal`."""

import sys

from jaxglobal.cli import main

if __name__ == "__main__":
    sys.exit(main())
