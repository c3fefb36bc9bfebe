"""The exact check of ``F >= 0``. It imports nothing from any search; see docs/internals/checker.md."""
