"""Records shaped for showing. Several pages share each presenter."""
