"""Searches on disk. Nothing here knows the fields of any state."""
