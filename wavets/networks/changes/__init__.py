"""The two networks that are pretrained to find changes: in a whole stretch, and as rows arrive."""
