"""The pages about Spot and Futures orders."""
