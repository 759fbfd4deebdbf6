"""Changes-in-changes and quantile differences in differences, with staggered adoption."""
