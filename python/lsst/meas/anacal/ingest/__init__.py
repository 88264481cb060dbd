"""Reading the files that people have, and storing them in a Butler repository."""
