"""The stagewise sweep as cones in the gains."""
