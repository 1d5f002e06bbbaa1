"""Fixed-capacity arrays that hold what a search knows."""
