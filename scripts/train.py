"""The same as `wavets train`. Run it with --help for its flags."""

import sys

from wavets.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
