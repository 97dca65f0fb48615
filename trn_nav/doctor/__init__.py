"""What a bag holds, what is wrong with it, and the config that cures that."""
