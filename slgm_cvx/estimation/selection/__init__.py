"""Choosing the order, the penalties, the graph and the number of hidden drivers."""
