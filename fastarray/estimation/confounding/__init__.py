"""Parameters of the covariance that the design cannot separate, whatever the values are."""
