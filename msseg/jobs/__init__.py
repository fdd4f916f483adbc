"""One picture, from its file to its saved result: what the command and Python both run."""
