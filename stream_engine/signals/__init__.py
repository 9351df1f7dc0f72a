"""Samples in; beats, breath phases, systolic values and gaps out."""
