"""The first phase of the default solver at order 0, where L has a closed form."""
