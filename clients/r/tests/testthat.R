library(testthat)
library(quantinfer)

test_check("quantinfer")
