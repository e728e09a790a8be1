"""Random instances, each solved in five ways whose answers must agree."""
