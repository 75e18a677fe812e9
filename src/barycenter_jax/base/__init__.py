"""Helpers that know nothing of optimization: checks, pytrees, lanes, progress."""
