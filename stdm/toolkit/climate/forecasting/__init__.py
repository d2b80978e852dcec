"""How the climate model forecasts. Start with forecast.py."""
