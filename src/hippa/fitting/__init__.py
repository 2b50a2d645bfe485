"""`hippa.least_squares`: fitting a model of one's own, through outliers if need be."""
