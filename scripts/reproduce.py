"""The same as `wavets reproduce`. Run it with --help for its flags."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main(["reproduce", *sys.argv[1:]]))
