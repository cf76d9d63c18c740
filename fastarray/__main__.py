"""``python -m fastarray``."""

import sys

from fastarray.cli import main

if __name__ == "__main__":
    sys.exit(main())
