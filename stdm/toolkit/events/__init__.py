"""The effect of an event, such as an eruption, on one field through another."""
