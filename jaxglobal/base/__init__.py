"""What every layer uses: pytree classes, option checks, hashing and loop helpers."""
