"""The link that counts imply, by maximum likelihood on the simulator's model."""
