"""What the scripts share: run folders, the models by name, and how a script ends."""
