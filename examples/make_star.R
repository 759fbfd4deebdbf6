# Writes examples/star.csv, the kindergarten year of Project STAR, from the R package AER
# (Debian: r-cran-aer). Run it from the top of the repository: Rscript examples/make_star.R
# examples/README.md describes the columns and credits the source.

data("STAR", package = "AER")

pupils <- with(STAR, data.frame(
  school = as.integer(as.character(schoolidk)),
  location = as.character(schoolk),
  score = readk + mathk,
  small = as.integer(stark == "small"),
  aide = as.integer(stark == "regular+aide"),
  girl = as.integer(gender == "female"),
  free_lunch = as.integer(lunchk == "free"),
  experience = experiencek
))
pupils <- na.omit(pupils)
pupils <- pupils[do.call(order, pupils), ]

write.csv(pupils, "examples/star.csv", row.names = FALSE, quote = FALSE)
