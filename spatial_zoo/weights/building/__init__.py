"""Build a graph from borders, distances or a lattice, and repair its islands."""
