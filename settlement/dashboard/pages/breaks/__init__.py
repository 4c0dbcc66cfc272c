"""The pages about breaks."""
