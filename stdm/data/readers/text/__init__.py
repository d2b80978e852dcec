"""Reading CSV files and other tables of text.

Read the files in this order.

    field_tables.py     `read_tables`, which turns tables of fields into Datasets with the others
    data_rows.py        finds the delimiter, and the rows of data among titles and comments
    columns.py          decodes the file, finds its header, and splits the rows into columns
    cells.py            parses a column's cells as numbers or dates
    month_names.py      recognises the names of months and seasons
    reshaping.py        makes one long table from wide ones, many small ones, and an inventory
    roles.py            decides what each column is: a label, place, time, detail, flag or field
    tables.py           arranges the rows in a Dataset
    time_columns.py     for indices: finds the time columns and the series
"""
