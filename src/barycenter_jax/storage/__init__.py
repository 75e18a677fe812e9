"""Searches on disk, as arrays under the names that their states declare.

The migrations, `format_1.py` to `format_3.py`, know the arrays of the formats that they open.
"""
