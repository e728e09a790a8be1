"""One method to a folder, all reached through `dispatch.solve`."""
