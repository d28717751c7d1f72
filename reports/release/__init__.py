"""The files of a release, and the evidence for it."""
