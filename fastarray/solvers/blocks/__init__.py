"""The solver for blocks and factors, whose cost follows the observed cells and the rank."""
