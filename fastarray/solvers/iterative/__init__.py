"""The matrix-free solver: conjugate gradients on mode products, and probes for the traces."""
