"""Find where series change: in whole series, and as rows arrive."""
