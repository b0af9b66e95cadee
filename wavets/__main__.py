"""`python -m wavets`."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main())
