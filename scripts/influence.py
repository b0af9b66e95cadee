"""The same as `wavets influence`. Run it with --help for its flags."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main(["influence", *sys.argv[1:]]))
