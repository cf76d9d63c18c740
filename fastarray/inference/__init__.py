"""What follows from a fit: imputation, prediction, standard errors, tests and components."""
