"""Speed beside other libraries, measured in one run on one machine."""

# What `scripts/benchmark.py --suite` takes.
SUITES = ("training", "usage", "accelerator")
