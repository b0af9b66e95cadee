"""The same as `wavets predict`. Run it with --help for its flags."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main(["predict", *sys.argv[1:]]))
