"""The fitted distribution: its density, CDF, quantiles and draws."""
