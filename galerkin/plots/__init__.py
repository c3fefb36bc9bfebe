"""Pictures of solutions, matrices and responses. Matplotlib is imported only when one is drawn."""
