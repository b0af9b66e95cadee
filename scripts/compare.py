"""The same as `wavets compare`. Run it with --help for its flags."""

import sys

from absl import app

from wavets import cli

if __name__ == "__main__":
    app.run(cli.run, [sys.argv[0], "compare", *sys.argv[1:]], flags_parser=cli.parse_flags)
