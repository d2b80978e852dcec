"""Tuned products and factorisations, and how they are compiled. The method is one folder up."""
