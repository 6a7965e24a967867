"""These modules read a CSV file or a workbook as a table of cells, numbers and units."""
