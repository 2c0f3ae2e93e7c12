"""Draw responses at new places, in new rows and periods, or at given parameters."""
