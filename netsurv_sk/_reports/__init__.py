"""A registry's report: its tables, its words, and the page or workbook that holds them."""
