"""Files, optional dependencies, progress bars and checks of options, for all three packages."""
