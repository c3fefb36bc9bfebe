"""What the methods "fractional" and "sinc" share: equations on a box, their data, and one linear solver."""
