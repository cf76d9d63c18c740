"""The observations of a fit behind one contract, with their axes and labels."""
