"""The book that a run writes from its executed notebooks. Start with report.py."""
