"""Reading and writing files: tables and images."""
