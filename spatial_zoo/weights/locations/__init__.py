"""Find where each place is, on a flat map or on the globe."""
