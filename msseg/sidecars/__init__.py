"""The other files that are part of a picture: those beside it, and those that it names."""
