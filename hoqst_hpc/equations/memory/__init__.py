"""What the Redfield, coarse-grained and universal Lindblad equations share."""
