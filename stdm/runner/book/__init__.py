"""A run's report, written as a book with a chapter for each notebook. Start with report.py."""
