"""Speed beside other libraries, measured in one run on one machine."""

# The name that `scripts/benchmark.py --suite` takes, and its module here.
SUITES = {"training": "peers", "usage": "usage"}
