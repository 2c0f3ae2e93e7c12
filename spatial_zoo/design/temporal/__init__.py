"""Time in a panel: how periods are written, and terms that look at a place's other periods."""
