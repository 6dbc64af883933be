"""Reading users' files as tables: dumps of check-ins, files of places, and side files.

`formats` opens a file, `columns` chooses which column holds what, and `values` turns their text
into ids, times and coordinates. `checkins.py` puts the three together. Nothing here writes.
"""
