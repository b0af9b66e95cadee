"""The same as `wavets describe`. Run it with --help for its flags."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main(["describe", *sys.argv[1:]]))
