"""The same as `wavets benchmark`. Run it with --help for its flags."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", *sys.argv[1:]]))
