"""Bands for distribution functions, inverted into bands for quantile effects."""
