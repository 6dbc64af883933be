"""Erasing people from everything that nextpoi has written."""
