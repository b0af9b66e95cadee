"""The same as `wavets evaluate`. Run it with --help for its flags."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
