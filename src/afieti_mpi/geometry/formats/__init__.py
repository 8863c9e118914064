"""One reader for each geometry format. Private."""
