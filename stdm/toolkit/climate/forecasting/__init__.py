"""How the climate model forecasts."""
