"""From a file of any format to rows under named columns, still as written."""
