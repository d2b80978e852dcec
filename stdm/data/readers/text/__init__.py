"""Reading CSV files and other tables of text.

Read the files in this order.

    tables.py           `read_table`, which turns a file into a Dataset by calling the others
    data_rows.py        finds the delimiter, and the rows of data among titles and comments
    columns.py          decodes the file, finds its header, and splits the rows into columns
    cells.py            parses a column's cells as numbers or dates
    month_names.py      recognises the names of months and seasons
    station_tables.py   for fields: tells stations from a grid, and finds their labels
    time_columns.py     for indices: finds the time columns and the series
"""
