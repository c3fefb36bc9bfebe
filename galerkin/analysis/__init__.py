"""Time-invariant linear systems in the frequency domain: modes, transfer functions, state-space models."""
