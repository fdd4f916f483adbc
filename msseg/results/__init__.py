"""The files of a result: encoding them, putting them in place, and loading them."""
