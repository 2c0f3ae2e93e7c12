"""What a model is, as checked numbers."""
