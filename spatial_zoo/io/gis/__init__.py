"""Read GIS layers, and give any table its ids and its geometry."""
