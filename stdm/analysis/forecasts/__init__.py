"""Forecasts from many starting months, and their scores."""
