"""From dated rows to one count for each region, date and series."""
