"""What one cell or heading says: a number, a date, or the kind of column below it."""
