"""The filter that follows an outbreak through a table of reports."""
