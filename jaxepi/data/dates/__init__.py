"""From the dates as written to the last day of the period that each row covers."""
