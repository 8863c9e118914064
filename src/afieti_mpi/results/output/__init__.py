"""The files that results are written to, each of them whole or absent."""
