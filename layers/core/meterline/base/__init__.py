"""What knows neither of usage nor of money."""
