"""Synthetic extracts in the real file formats, from known true parameters."""
