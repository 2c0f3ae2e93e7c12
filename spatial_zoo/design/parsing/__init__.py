"""Read a formula's text into its response, terms and offsets, by R's rules."""
