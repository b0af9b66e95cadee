"""The same as `wavets segment`. Run it with --help for its flags."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main(["segment", *sys.argv[1:]]))
