"""The results of a run: as tables, in plain words, and as one HTML page."""
