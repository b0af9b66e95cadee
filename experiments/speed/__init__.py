"""Speed beside other libraries, measured in one run on one machine."""

# The name that `wavets benchmark --suite` takes, and its module here.
SUITES = {"training": "peers", "usage": "usage"}
