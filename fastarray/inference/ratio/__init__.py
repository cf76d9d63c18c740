"""The likelihood-ratio test of two fits: how they are nested, and what its statistic follows."""
