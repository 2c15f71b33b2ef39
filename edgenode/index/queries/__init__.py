"""The questions that the rest of the node may ask of the index, by subject. `Index` offers each class."""
