"""Share a tree's open nodes among processes and machines."""
