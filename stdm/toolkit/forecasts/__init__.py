"""Forecasts from many starting months (hindcasts), and their scores."""
