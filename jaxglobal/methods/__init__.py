"""Search rules, each a pure init / ask / tell that never calls the objective."""
