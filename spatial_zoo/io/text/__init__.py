"""Find a table in text: its encoding, its cells, its header and its notes."""
