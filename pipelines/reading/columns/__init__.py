"""Choosing which column of a file holds the user, the place, the time and the location."""
