"""Excel workbooks: sheet.py parses typed cells, table.py finds the table in them, and display.py formats them."""
