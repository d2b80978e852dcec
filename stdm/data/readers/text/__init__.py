"""Reading CSV files and other tables of text. Start with tables.py."""
