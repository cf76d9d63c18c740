"""From bytes to the rows and columns of a table, and back: what every reader shares."""
