"""Loops that run a method over an objective."""
