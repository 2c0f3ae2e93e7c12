"""Turn computed variables into the columns of a design matrix."""
