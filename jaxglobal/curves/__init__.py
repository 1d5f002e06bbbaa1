"""Space-filling curves and positions on them."""
