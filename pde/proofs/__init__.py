"""Stability, gains, controllers and observers, proved by operator inequalities."""
