"""The two networks that are pretrained to find changes: in a whole stretch, and as rows arrive."""

from wavets.networks.changes.network import ChangeNetwork

__all__ = ["ChangeNetwork"]
