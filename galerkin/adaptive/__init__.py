"""What the methods share: known data, the error estimate and the refinement loop."""
