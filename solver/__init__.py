"""Arrays in, lines out. Importing the package loads nothing, so that clients stay light."""
