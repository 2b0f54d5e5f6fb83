"""What produces members: fit a model, then ask for its members at new inputs."""
