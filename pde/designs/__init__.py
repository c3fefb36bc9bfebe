"""Controllers and observers, with their closed loops proved."""
