"""Plain arrays and the types that the layers share; the sphere; segments; running tasks."""
